import { pino } from 'pino'
import type { Client } from '../../chain/client.ts'
import { ClientRecord } from '../../chain/client-record.ts'
import type { LoadedConfig } from '../../config/loaded.ts'
import type { PolicyContext } from '../built-in.ts'
import type { Question } from './question.ts'

/** Reserved for documentation [RFC 5737], and so in nobody's network. */
export const NOBODYS_ADDRESS = '192.0.2.1'

const ignore = (): void => {}

/** What the built-ins are given where no proxy runs. A client counts as one of the first listener unless it names another. */
export function offlineContext({ config }: LoadedConfig): PolicyContext {
  const { listeners, broker } = config
  const brokerOf = (url: string) => (listeners.find((each) => each.url === url) ?? listeners[0])?.broker ?? broker
  return { log: pino({ level: 'silent' }), clients: () => [], userAuthenticates: false, brokerOf }
}

/** The client of a question, as it stands after authentication, and with no connection behind it. */
export function offlineClient(question: Question, listener?: { url: string; name?: string | undefined }): Client {
  const { clientId: id = '', username, address = NOBODYS_ADDRESS } = question
  const record = new ClientRecord(
    { disconnect: ignore, expiryChanged: ignore, grantsChanged: ignore, shadowed: ignore, observersLag: ignore },
    { address, port: 0, listener: listener?.url ?? '', listenerName: listener?.name },
    { id, username, password: undefined, version: 4, cleanStart: true, keepAlive: 0, authenticationMethod: undefined },
    1,
  )
  record.tenant = question.tenant
  record.attributes = question.attributes ?? {}
  record.grants = question.grants
  return record.view(0)
}
