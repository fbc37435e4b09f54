import pg from 'pg'
import {
  type Connect,
  MOST_ROWS,
  QueryError,
  type Result,
  type Row,
  TooManyRowsError,
  ValueError,
} from './connection.ts'

/** The SQLSTATE classes of a bad feature, row count, value, login, database, schema or query. */
const REFUSED = /^(0A|21|22|28|3D|3F|42|P0)/

function classify(error: Error): Error {
  if (!(error instanceof pg.DatabaseError) || !REFUSED.test(error.code ?? '')) return error
  const ofParameter = error.code?.startsWith('22') && /\$\d/.test(error.where ?? '')
  return new (ofParameter ? ValueError : QueryError)(error.message)
}

const { builtins, getTypeParser } = pg.types
const parseZoned = getTypeParser(builtins.TIMESTAMPTZ)
// The driver would read a time that names no zone in this machine's.
const IN_UTC = new Map<number, (text: string) => unknown>([
  [builtins.TIMESTAMP, (text) => parseZoned(text.endsWith('infinity') ? text : `${text}+00`)],
  [builtins.DATE, (text) => parseZoned(text.endsWith('infinity') ? text : `${text} 00:00:00+00`)],
])
const types = { getTypeParser: (oid: number) => IN_UTC.get(oid) ?? getTypeParser(oid) } as pg.CustomTypesConfig

export const connect: Connect = async (
  { host, port, user, password, database, tls, timeout, socket: path },
  socket,
) => {
  const open = socket.connect.bind(socket)
  // The driver dials by itself, and knows a Unix socket only by its folder.
  if (path) socket.connect = () => open(path)
  const client = new pg.Client({
    host,
    port,
    user,
    password: () => password,
    database,
    ssl: tls ? { ...tls, host, rejectUnauthorized: true } : false,
    application_name: 'mproxy',
    types,
    stream: () => socket,
  })
  client.on('error', () => socket.destroy())
  await client.connect().catch((error: Error) => Promise.reject(classify(error)))
  // A query that waits for a lock does not notice that we have hung up, and would keep its place on the server.
  await client.query(`SET statement_timeout = ${timeout}`)
  return {
    query: (text, values) =>
      new Promise<Result>((resolve, reject) => {
        const rows: Row[] = []
        // The extended protocol takes one statement only, also where there is no parameter.
        const query = new pg.Query({ text, values, queryMode: 'extended' } as pg.QueryConfig)
        query.on('row', (row: Row) => (rows.length < MOST_ROWS ? rows.push(row) : reject(new TooManyRowsError())))
        query.on('error', (error) => reject(classify(error)))
        query.on('end', ({ fields }) => resolve({ columns: fields.map(({ name }) => name), rows }))
        client.query(query)
      }),
    end: () => void client.end().catch(() => {}),
  }
}
