// The filters of `tap` and `show`. The proxy asks them step by step, so that it encodes nothing that nobody wants.
import { matchesPattern, type Pattern } from '../../policy/matcher.ts'
import type { Identity } from '../../policy/template.ts'
import { overlaps } from '../../topics/containment.ts'
import { splitShared } from '../../topics/shared.ts'
import { filterProblem } from '../../topics/validity.ts'
import { PACKET_NAMES } from '../../wire/protocol.ts'
import type { ClientEvent, EventClient, EventSelection, GapEvent } from './types.ts'

const EVENT_TYPES: readonly string[] = [...PACKET_NAMES.slice(1), 'present', 'closed', 'note']
const NOBODY: Identity = { id: '', username: undefined, tenant: undefined, attributes: {}, address: '' }

export function selectionProblem({ topic, types = [] }: EventSelection): string | undefined {
  const problem = topic === undefined ? undefined : filterProblem(topic)
  if (problem) return `the topic filter ${JSON.stringify(topic)} ${problem}`
  const unknown = types.find((type) => !EVENT_TYPES.includes(type))
  if (unknown === undefined) return undefined
  return `there is no event type ${JSON.stringify(unknown)}; use ${EVENT_TYPES.join(', ')}`
}

function glob(text: string | undefined): (value: string | undefined) => boolean {
  if (text === undefined) return () => true
  if (!text.includes('*')) return (value) => value === text
  const pattern: Pattern = text.split('*').map((piece) => (piece === '' ? [] : [piece]))
  return (value) => value !== undefined && matchesPattern(pattern, value, NOBODY)
}

/** The topics and filters that an event speaks of, on either side. */
function topicsOf(event: ClientEvent): (string | undefined)[] {
  const filters = (list: { filter: string }[] = []): string[] => list.map(({ filter }) => splitShared(filter).filter)
  switch (event.type) {
    case 'publish':
      return [event.topic, event.broker?.topic]
    case 'connect':
      return [event.will?.topic, event.broker?.will?.topic]
    case 'subscribe':
    case 'unsubscribe':
      return [...filters(event.filters), ...filters(event.broker?.filters)]
    case 'present':
      return [...filters(event.subscriptions), event.will?.topic]
    case 'closed':
    case 'note':
      return []
    default:
      return event.denials?.map(({ topic }) => topic) ?? []
  }
}

/** No packet carries the refusal of one that broke the protocol, so the connection's end stands for it. */
export const endsInRefusal = (cause: string): boolean => cause === 'protocol'

const isRefusal = (event: ClientEvent): boolean =>
  event.type === 'closed' ? endsInRefusal(event.cause) : 'denials' in event && Boolean(event.denials?.length)

export class Selection {
  readonly given: EventSelection
  readonly #id: ReturnType<typeof glob>
  readonly #username: ReturnType<typeof glob>
  readonly #tenant: ReturnType<typeof glob>

  constructor(given: EventSelection) {
    this.given = given
    this.#id = glob(given.clientId)
    this.#username = glob(given.username)
    this.#tenant = glob(given.tenant)
  }

  /** All but the `connection`. */
  takesClient({ id, username, tenant }: Pick<EventClient, 'id' | 'username' | 'tenant'>): boolean {
    return this.#id(id) && this.#username(username) && this.#tenant(tenant)
  }

  /** A gap that names no device may hide anybody's events, and one that names a device does not say its username. */
  takesGap({ clientId, tenant }: GapEvent): boolean {
    return clientId === undefined || (this.#id(clientId) && this.#tenant(tenant))
  }

  takesType(type: string, refused: boolean): boolean {
    const { denied, types } = this.given
    return (refused || !denied) && (types?.includes(type) ?? true)
  }

  /** `topic` may be a filter too. */
  takesTopic(topic: string | undefined): boolean {
    return this.given.topic === undefined || (Boolean(topic) && overlaps(this.given.topic, topic as string))
  }

  takesTopicsOf(event: ClientEvent): boolean {
    return this.given.topic === undefined || topicsOf(event).some((topic) => this.takesTopic(topic))
  }

  takes(event: ClientEvent): boolean {
    const { connection = event.client.connection } = this.given
    return (
      connection === event.client.connection &&
      this.takesClient(event.client) &&
      this.takesType(event.type, isRefusal(event)) &&
      this.takesTopicsOf(event)
    )
  }
}
