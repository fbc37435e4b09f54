import { createHash } from 'node:crypto'
import { describe, expect, vi } from 'vitest'
import { PasswordFile } from '../../../src/policy/auth/password-file.ts'
import { matchesHash } from '../../../src/policy/auth/password-hash.ts'
import { parsePasswordFile } from '../../../src/policy/auth/password-lines.ts'
import { BAD_CREDENTIALS, gate, isAlive, passwordFile, proxyWith, test } from './rig.ts'

vi.mock('../../../src/policy/auth/password-hash.ts', { spy: true })

const users = await passwordFile({ alice: 'wonder', zoë: 'pässword' })
const withFile = (passwd, auth = {}) => proxyWith({ auth: { passwordFile: 'passwd', ...auth } }, { files: { passwd } })

test.for([
  [3, 4],
  [4, 4],
  [5, BAD_CREDENTIALS],
])('protocol level %i: only the right password gets in', async ([protocolVersion, refused]) => {
  const { codeFor } = await withFile(users)
  const version = { protocolVersion, protocolId: protocolVersion === 3 ? 'MQIsdp' : 'MQTT' }
  expect(await codeFor({ ...version, username: 'alice', password: 'wonder' })).toBe(0)
  expect(await codeFor({ ...version, username: 'alice', password: 'Wonder' })).toBe(refused)
  expect(await codeFor({ ...version, username: 'alice' })).toBe(refused)
  expect(await codeFor(version)).toBe(refused)
})

test('a $6$ hash verifies a binary password', async () => {
  const [password, salt] = [Buffer.from([0xff, 0, 0xfe]), Buffer.from('twelve bytes')]
  const key = createHash('sha512').update(password).update(salt).digest('base64')
  const { codeFor } = await withFile(`old:$6$${salt.toString('base64')}$${key}`)
  expect(await codeFor({ username: 'old', password })).toBe(0)
  expect(await codeFor({ username: 'old', password: Buffer.from([0xfe, 0, 0xff]) })).toBe(BAD_CREDENTIALS)
})

test('an unknown user costs the same hash and gets the same answer as a wrong password', async () => {
  const { connect, denials } = await withFile(await passwordFile({ alice: 'wonder' }))
  vi.mocked(matchesHash).mockClear()
  const wrong = await connect({ username: 'alice', password: 'guess' })
  // This password fits the entry that stands in for the unknown user's.
  const unknown = await connect({ username: 'nobody', password: 'wonder' })
  expect([unknown.code, unknown.properties]).toEqual([BAD_CREDENTIALS, wrong.properties])
  const [first, second] = vi.mocked(matchesHash).mock.calls
  expect(second[1]).toBe(first[1])
  expect(denials.map(({ detail }) => detail)).toEqual(['wrong password', 'unknown user'])
})

test('a reload hashes again only for a user whose entry has changed, and keeps one whose password has not', async () => {
  const [alice, bob] = [await passwordFile({ alice: 'a' }), await passwordFile({ bob: 'b' })]
  const { connect, reload } = await withFile(alice + bob)
  const devices = [
    await connect({ username: 'alice', password: 'a' }),
    await connect({ username: 'bob', password: 'b' }),
  ]
  vi.mocked(matchesHash).mockClear()
  expect(await reload({ limits: { maxConnections: 9 } }, { passwd: alice + bob + users.split('\n')[1] })).toBe(true)
  expect(matchesHash).not.toHaveBeenCalled()
  await reload({}, { passwd: alice + (await passwordFile({ bob: 'b' })) })
  await expect.poll(() => vi.mocked(matchesHash).mock.settledResults).toEqual([{ type: 'fulfilled', value: true }])
  expect(await Promise.all(devices.map(isAlive))).toEqual([true, true])
})

test.for(
  Object.entries({
    'a byte-order mark': `\ufeff${users}`,
    CRLF: users.replaceAll('\n', '\r\n'),
    'UTF-16': Buffer.from(`\ufeff${users}`, 'utf16le'),
    'no last newline': users.trimEnd(),
    'comments, blank lines and spaces': `# users\n\n  ${users.replaceAll(':', ' : ').replaceAll('\n', '\t\n')}`,
  }),
)('a file with %s reads like the clean one', async ([, passwd]) => {
  const { codeFor } = await withFile(passwd)
  expect(await codeFor({ username: 'alice', password: 'wonder' })).toBe(0)
  expect(await codeFor({ username: 'zoë', password: 'pässword' })).toBe(0)
})

describe('an error names the file and line, and quotes nothing', () => {
  const [first] = users.split('\n')
  test.for([
    ['bob:hunter2', 'the password is not a $6$, $7$, bcrypt, argon2id or PBKDF2$ hash; set it with mproxy passwd'],
    ['bob:', 'the password is missing; set it with mproxy passwd'],
    [first.replace('alice', 'bob').slice(0, -9), 'the password is cut short or damaged; set it with mproxy passwd'],
    [
      first.replace('alice:$7$', 'bob:$7$99999'),
      'the password has more than 10000000 iterations; set it with mproxy passwd',
    ],
    ['hunter2', 'expected USER:HASH, or a comment that starts with #'],
    [first, 'this user is already on line 1; remove one of the two'],
  ])('case %#', async ([line, message]) => {
    const whole = { message: `/etc/passwords:2  ${message}` }
    await expect(parsePasswordFile(`${first}\n${line}\n`, '/etc/passwords')).rejects.toThrow(
      expect.objectContaining(whole),
    )
  })
})

test('when the queue of hashes is full, a login is told to come back', async () => {
  const file = new PasswordFile(await parsePasswordFile(users, 'passwd'), 60_000)
  const { opened, open } = gate()
  vi.mocked(matchesHash).mockImplementation(() => opened)
  const logins = Array.from({ length: 10_017 }, () => file.verify({ username: 'alice', password: 'x' }))
  expect(await logins.pop()).toMatchObject({ code: 'unavailable' })
  open(false)
  expect(new Set((await Promise.all(logins)).map(({ code }) => code))).toEqual(new Set(['bad-credentials']))
  vi.mocked(matchesHash).mockReset()
})
