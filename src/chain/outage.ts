// Tells the error of a service that cannot be reached from a defect in a hook.

const SYSTEM_CODES =
  /^E(CONN(REFUSED|RESET|ABORTED)|(SOCKET)?TIMEDOUT|PIPE|(HOST|NET)(UNREACH|DOWN)|NETRESET|NOTCONN|AI_AGAIN|NOTFOUND|ADDRNOTAVAIL)$/
// Of Node's fetch and net, axios, mysql2, and PostgreSQL's classes "connection exception" and "operator intervention".
const LIBRARY_CODES =
  /^(UND_ERR_(\w+_TIMEOUT|SOCKET)|ERR_(SOCKET_CONNECTION_TIMEOUT|NETWORK)|PROTOCOL_(CONNECTION_LOST|SEQUENCE_TIMEOUT)|0800\d|57P0[123]|57014|53300)$/
const NAMES = /(Timeout|Network|Connection|ConnectionRefused|ServerSelection)Error$|^(Abort|MaxRetriesPerRequest)Error$/
// pg and the Redis clients give these no code or name.
const MESSAGES = new Set([
  'Connection terminated',
  'Connection terminated unexpectedly',
  'Connection terminated due to connection timeout',
  'timeout exceeded when trying to connect',
  'Query read timeout',
  'Connection is closed.',
  'Command timed out',
  'Socket closed unexpectedly',
])
const MOST_CAUSES = 16

const matches = (pattern: RegExp, value: unknown): boolean => typeof value === 'string' && pattern.test(value)

/** Whether the error, or one that caused it, is a network error or a timeout. */
export function isOutage(error: unknown): boolean {
  const errors = [error]
  try {
    for (let index = 0; index < Math.min(errors.length, MOST_CAUSES); index++) {
      const { code, name, message, syscall, cause, errors: parts } = Object(errors[index])
      if (matches(SYSTEM_CODES, code) || matches(LIBRARY_CODES, code) || matches(NAMES, name)) return true
      if (syscall === 'connect' || syscall === 'getaddrinfo' || MESSAGES.has(message)) return true
      if (cause !== undefined) errors.push(cause)
      if (Array.isArray(parts)) errors.push(...parts.slice(0, MOST_CAUSES))
    }
  } catch {
    // A getter of what the hook threw has thrown in turn.
  }
  return false
}
