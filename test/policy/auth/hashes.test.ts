import { createHash, pbkdf2Sync } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { hashPassword, hashProblem, matchesHash } from '../../../src/policy/auth/password-hash.ts'
import { matchesStored, readPassword } from '../../../src/policy/auth/sql/stored-password.ts'
import { folderWith, runCommand } from '../../support/programs.ts'
import { BAD_CREDENTIALS, proxyWith, test as withBroker } from './rig.ts'

const matches = (password, hash) => matchesHash(Buffer.from(password), hash)
const BCRYPT = '$05$CCCCCCCCCCCCCCCCCCCCC.E5YPO9kmyuRGyh0XouQYb4YMJKvyOeW'
const ARGON2ID = '$argon2id$v=19$m=256,t=2,p=1$c29tZXNhbHQ$nf65EOgLrQMR/uIPnA4rEsF5h7TKyQwu9U1bMCHGi/4'
const textSalted = (salt) => `PBKDF2$sha256$901$${salt}$${pbkdf2Sync('pw', salt, 901, 24, 'sha256').toString('base64')}`

// Published vectors of crypt_blowfish, of Argon2's reference implementation, and of RFC 6070.
test.for([
  ['U*U', `$2a${BCRYPT}`],
  ['U*U', `$2b${BCRYPT}`],
  ['U*U', `$2y${BCRYPT}`],
  ['password', ARGON2ID],
  ['password', 'PBKDF2$sha1$4096$c2FsdA==$SwB5AbdlSJq+rUnZJvch0GWkKcE='],
  ['pw', textSalted('c2FsdHNhbHQx')],
  ['pw', textSalted('not base64!')],
])('only %s fits %s', async ([password, hash]) => {
  const results = []
  for (const given of [password, `${password}x`, `${password}\0x`, '']) results.push(await matches(given, hash))
  expect(results).toEqual([true, false, false, false])
})

test('bcrypt reads the first 72 bytes, as those who wrote the hash did', async () => {
  const hash = await hashPassword(Buffer.from('a'.repeat(72)), 'bcrypt')
  expect([await matches('a'.repeat(100), hash), await matches('a'.repeat(71), hash)]).toEqual([true, false])
})

test.for([
  [`$2b${BCRYPT.replace('05', '15')}`, 'has a bcrypt cost of 15, and the highest is 14'],
  [`$2b${BCRYPT.slice(0, -1)}`, 'is cut short or damaged'],
  [ARGON2ID.replace('m=256', 'm=1048576'), 'needs more than 256 MiB of memory for argon2id'],
  [ARGON2ID.replace('t=2', 't=5000'), 'has an argon2id cost (m times t) above 1048576'],
  [ARGON2ID.replace('p=1', 't=1'), 'is cut short or damaged'],
  [textSalted('s').replace('901', '2000001'), 'has more than 2000000 iterations'],
  [`PBKDF2$sha256$1000000$s$${'A'.repeat(172)}`, 'has more than 400000 iterations'],
  ['PBKDF2$sha256$1$s$AA', 'is cut short or damaged'],
])('%s is refused with its cause', ([hash, problem]) => expect(hashProblem(hash)).toBe(problem))

const digest = (algorithm, text, encoding = undefined) => createHash(algorithm).update(text).digest(encoding)

test.for([
  [digest('sha256', 'pwS', 'hex'), { algorithm: 'sha256', salt: 'suffix' }],
  [`${digest('sha1', 'Spw', 'hex').toUpperCase()}  `, { algorithm: 'sha1', salt: 'prefix' }],
  [digest('sha512', 'pw', 'base64'), { algorithm: 'sha512', salt: 'none' }],
  [digest('md5', 'pwS'), { algorithm: 'md5', salt: 'suffix' }],
  [pbkdf2Sync('pw', 'S', 9, 32, 'sha256').toString('hex'), { algorithm: 'sha256', iterations: 9 }],
  ['pw', { algorithm: 'plain' }],
])('a bare digest, case %#', async ([column, config]) => {
  const fits = (password) => matchesStored(password, readPassword(column, 'S', config), { timeout: 60_000 })
  expect([await fits('pw'), await fits('pW'), await fits('')]).toEqual([true, false, false])
})

test('a bare digest that the config does not describe says what to set', () => {
  const column = digest('sha256', 'pw', 'hex')
  expect(readPassword(column, null, undefined)).toContain('set auth.sql.hash')
  expect(readPassword(column, 'S', { algorithm: 'sha256' })).toContain('set auth.sql.hash.salt')
  expect(readPassword(column, null, { algorithm: 'md5' })).toBe('is not a digest of md5')
})

withBroker('passwd --hash writes what a proxy reads', async () => {
  const file = join(folderWith(), 'passwd')
  const names = ['bcrypt', 'argon2id']
  for (const name of names) await runCommand(['passwd', file, name, '--hash', name], { input: 'pä ss\n' })
  expect(readFileSync(file, 'utf8')).toMatch(/^bcrypt:\$2a\$10\$.*\nargon2id:\$argon2id\$v=19\$m=19456,t=2,p=1\$.*\n$/)
  const { codeFor } = await proxyWith({ auth: { passwordFile: file } })
  const codes = (password) => Promise.all([...names, 'nobody'].map((username) => codeFor({ username, password })))
  expect(await codes('pä ss')).toEqual([0, 0, BAD_CREDENTIALS])
  expect(await codes('wrong')).toEqual(Array(3).fill(BAD_CREDENTIALS))
  const long = await runCommand(['passwd', file, 'long', '--hash', 'bcrypt'], { input: 'a'.repeat(73) })
  expect(long).toMatchObject({ status: 2, stderr: expect.stringContaining('use --hash argon2id') })
})
