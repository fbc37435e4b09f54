import { isIP } from 'node:net'
import { checkServerIdentity, type TLSSocket } from 'node:tls'
import mysql from 'mysql2'
import { type Connect, MOST_ROWS, QueryError, type Result, type Row, TooManyRowsError } from './connection.ts'

/** The SQLSTATE classes of a bad feature, row count, value, ambiguous column, login, database or query. */
const REFUSED = /^(0A|21|22|23|28|3D|42)/
/** These share the class of a bad query: too many connections of this user, and a quota that is used up. */
const BUSY = [1203, 1226]

function classify(error: Error): Error {
  const { sqlState = '', errno = 0 } = error as mysql.QueryError
  return REFUSED.test(sqlState) && !BUSY.includes(errno) ? new QueryError(error.message) : error
}

export const connect: Connect = async (
  { host, port, user, password, database, tls, timeout, socket: path },
  socket,
) => {
  const ssl = tls && { ...(tls.ca && { ca: tls.ca }), rejectUnauthorized: true, verifyIdentity: !isIP(host) }
  const client = mysql.createConnection({
    host,
    user,
    password,
    database,
    ...(ssl && { ssl }),
    stream: socket.connect(path ? { path } : { host, port }).setNoDelay(),
    connectTimeout: 0,
    timezone: 'Z',
    supportBigNumbers: true,
    flags: ['-LOCAL_FILES'],
  })
  client.on('error', () => socket.destroy())
  const session = client.promise()
  await session.connect().catch((error: Error) => Promise.reject(classify(error)))
  if (tls && isIP(host)) {
    // The driver compares a certificate only with a name, never with an address.
    const mismatch = checkServerIdentity(host, (client as unknown as { stream: TLSSocket }).stream.getPeerCertificate())
    if (mismatch) throw mismatch
  }
  // A query that waits for a lock would outlast our hanging up. MariaDB and MySQL each know one of these settings.
  await session
    .query(`SET max_statement_time = ${timeout / 1000}`)
    .catch(() => session.query(`SET max_execution_time = ${timeout}`))
    .catch(() => {})
  return {
    query: (text, values) =>
      new Promise<Result>((resolve, reject) => {
        const rows: Row[] = []
        let columns: string[] = []
        // Without a callback, a query is not told that its connection is lost.
        const lost = () => reject(new Error('the connection was lost'))
        socket.once('close', lost)
        const settle = (finish: () => void) => {
          socket.off('close', lost)
          finish()
        }
        // `execute` binds on the server, where `query` would escape the values into the text.
        client
          .execute(text, values)
          .on('fields', (fields?: mysql.FieldPacket[]) => {
            columns = fields?.map(({ name }) => name) ?? []
          })
          .on('result', (row: Row) => (rows.length < MOST_ROWS ? rows.push(row) : reject(new TooManyRowsError())))
          .on('error', (error) => settle(() => reject(classify(error))))
          .on('end', () => settle(() => resolve({ columns, rows })))
      }),
    end: () => client.end(() => {}),
  }
}
