import { isRefusal, type Refusal } from '../../chain/refusal.ts'
import type { LoadedConfig } from '../../config/loaded.ts'
import { onFirstUse } from '../../runtime/first-use.ts'
import { isUnavailable, wrongCredentials } from '../auth/method.ts'
import { parsePasswordFile } from '../auth/password-lines.ts'
import { offlineClient } from './offline.ts'
import type { Question } from './question.ts'

const loadSql = onFirstUse(() => import('../auth/sql/index.ts'))

interface Lookup {
  question: Question
  note?: string
  refusal?: Refusal
}

async function isInPasswordFile({ config, readText }: LoadedConfig, username: string | undefined): Promise<boolean> {
  const file = config.auth?.passwordFile
  if (file === undefined || username === undefined) return false
  return (await parsePasswordFile(readText(file, ['auth', 'passwordFile']), file)).has(username)
}

/** Completes a question from the client's rows in `auth.sql`, as if its password were right. What it states wins. */
export async function lookUpClient(loaded: LoadedConfig, question: Question): Promise<Lookup> {
  const { sql, certificate, jwt, http, anonymous } = loaded.config.auth ?? {}
  const { username, clientId } = question
  const isUnnamed = username === undefined && (clientId === undefined || anonymous)
  if (!sql || question.grants || isUnnamed || (await isInPasswordFile(loaded, username))) return { question }
  const method = await (await loadSql()).SqlMethod.prepare(sql, loaded)
  const credentials = { id: clientId ?? '', username, password: undefined, peer: offlineClient(question) }
  const found = await method.describe(credentials).finally(() => method.close())
  if (isUnavailable(found)) return { question, note: `the client’s rows could not be read: ${found.detail}` }
  if (isRefusal(found)) return { question, refusal: found }
  if (!found) {
    const cause = 'auth.sql.user gave no row'
    if (!certificate && !jwt && !http) return { question, refusal: wrongCredentials('sql', cause) }
    return { question, note: `${cause}, so the client is taken to log in by another method` }
  }
  return {
    question: {
      ...question,
      username: found.username,
      clientId: found.clientId ?? clientId,
      attributes: { ...found.attributes, ...question.attributes },
      grants: found.grants,
    },
    note: 'the client’s attributes and grants are those of its rows in auth.sql; its password was not checked',
  }
}
