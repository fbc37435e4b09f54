import { expect, test } from 'vitest'
import { loadConfig } from '../../../../src/config/load.ts'
import { parseSql } from '../../../../src/policy/auth/sql/index.ts'

function parse(sql) {
  const auth = { sql: { url: 'postgres://u@db/iot', user: 'SELECT ${username}', ...sql } }
  const loaded = loadConfig({ values: { auth }, env: {} })
  return parseSql(loaded.config.auth.sql, loaded)
}
const parseQuery = (dialect, user) => parse({ url: `${dialect}://u@db/iot`, user }).queries.user

test.for([
  ['postgres', "a = ${username} OR b='${clientid}'", 'a = $1 OR b= $2 ', ['username', 'clientId']],
  ['postgres', "'it''s/${username}'", "('it''s/' || $1::text || '')", ['username']],
  [
    'postgres',
    "-- it's ${x}\nj ? '$1' /* ${y} */ $$'$$ ${peerhost}",
    "-- it's ${x}\nj ? '$1' /* ${y} */ $$'$$ $1",
    ['peerhost'],
  ],
  ['mysql', 'a="${username}" # ?', 'a= CAST(? AS BINARY)  # ?', ['username']],
  ['mysql', "'\\'?${username}'", " CONCAT('\\'?', CAST(? AS BINARY), '')", ['username']],
])('%s binds %s', ([dialect, query, text, variables]) =>
  expect(parseQuery(dialect, query)).toEqual({ text, variables }),
)

test.for([
  ['postgres', 'a = $1', 'has the placeholder $1'],
  ['mysql', 'a = ?', 'has the placeholder ?'],
  ['postgres', '"${username}"', 'in a quoted name'],
  ['mysql', 'FROM `${username}`', 'in a quoted name'],
  ['postgres', '$a$ ${username} $a$', 'in a quoted name or a $$ string'],
  ['postgres', "a = '${username}", 'never closed'],
  ['postgres', '${usernme}', 'did you mean ${username}?'],
  ['postgres', '${password}', 'mproxy checks the password'],
  ['postgres', 'SELECT password_hash FROM t', 'has no variable'],
])('%s refuses %s', ([dialect, query, problem]) => expect(() => parseQuery(dialect, query)).toThrow(problem))

test('a URL is taken apart', () => {
  expect(parse({ url: 'mariadb://u:p%2F@ss@[::1]/iot?sslmode=require' }).target).toMatchObject({
    dialect: 'mysql',
    host: '::1',
    port: 3306,
    user: 'u',
    password: 'p/@ss',
    database: 'iot',
    tls: {},
  })
})

test.for([
  'postgres://u:s3cret/x@db/iot',
  'postgres://u:1/s3cret@db/iot',
  'postgres://u:s3cret%@db/iot',
  'postgres://u:s3cret@db',
  'postgres://u@db/iot?password=s3cret',
  'postgres://u:s3cret@db/iot?sslmode=prefer',
  'oracle://u:s3cret@db/iot',
])('the error for %s does not show the password', (url) => {
  expect(() => parse({ url })).toThrow('auth.sql.url')
  expect(() => parse({ url })).not.toThrow('s3cret')
})
