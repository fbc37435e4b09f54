import { execFileSync } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import tls from 'node:tls'
import { expect } from 'vitest'
import { lazily } from '../support/certificates.ts'
import { folderWith, needs } from '../support/programs.ts'
import { listening, nth, pki, SERVER_TLS, watched } from './harness.ts'

const test = needs('openssl')
const ANYTHING = 'DEFAULT:@SECLEVEL=0'

const secured = (settings, files = {}) =>
  listening(
    { url: 'mqtts://127.0.0.1:0', tls: { ...SERVER_TLS, ...settings } },
    { files: { ...pki().files, ...files } },
  )

/** Whether a listener with these settings admits a client with these options. */
async function admits(settings, options, files = {}) {
  const { port, accepted, warnings } = await secured(settings, files)
  const earlier = warnings().length
  watched(tls.connect({ port, host: '127.0.0.1', rejectUnauthorized: false, ciphers: ANYTHING, ...options }))
  await expect.poll(() => accepted.length + warnings().length - earlier).toBe(1)
  return accepted.length === 1
}

const weak = lazily(() => {
  const cwd = folderWith({})
  const request = 'req -x509 -newkey rsa:1024 -nodes -days 2 -subj /CN=old -keyout key -out cert'
  execFileSync('openssl', request.split(' '), { cwd, stdio: 'pipe' })
  return { cert: readFileSync(join(cwd, 'cert'), 'utf8'), key: readFileSync(join(cwd, 'key'), 'utf8') }
})

test('the security level decides on a device with an RSA-1024 certificate', async () => {
  const at = (level) =>
    admits({ ca: 'old.crt', clientCert: 'required', ciphers: `DEFAULT:@SECLEVEL=${level}` }, weak(), {
      'old.crt': weak().cert,
    })
  expect([await at(1), await at(2)]).toEqual([true, false])
})

test('and on the listener’s own, at start', async () => {
  const files = { 'tls.crt': weak().cert, 'tls.key': weak().key }
  expect(await admits({ ciphers: 'DEFAULT:@SECLEVEL=1' }, {}, files)).toBe(true)
  await expect(secured({ ciphers: 'DEFAULT:@SECLEVEL=2' }, files)).rejects.toThrow(/too small.*tls\.ciphers/)
})

test('a device with only CCM8 is admitted where the list names it, also after a renewal', async () => {
  const device = { ciphers: 'ECDHE-ECDSA-AES128-CCM8:@SECLEVEL=0', maxVersion: 'TLSv1.2' }
  expect(await admits({ ciphers: 'ECDHE+AESGCM' }, device)).toBe(false)
  const { port, accepted, prepare } = await secured({ ciphers: 'HIGH:AESCCM8:!aNULL:@SECLEVEL=0' })
  const { cert, key } = pki().ca.issue('renewed')
  prepare({ 'tls.crt': cert, 'tls.key': key })()
  watched(tls.connect({ port, host: '127.0.0.1', ca: pki().ca.cert, ...device }))
  await nth(accepted)
})

test('minVersion raises and lowers the oldest version', async () => {
  const only = (version) => ({ minVersion: version, maxVersion: version })
  expect(await admits({ minVersion: 'TLSv1.3' }, only('TLSv1.2'))).toBe(false)
  expect(await admits({ ciphers: ANYTHING }, only('TLSv1'))).toBe(false)
  expect(await admits({ ciphers: ANYTHING, minVersion: 'TLSv1' }, only('TLSv1'))).toBe(true)
})

test('an old minVersion without the security level that it needs gets a warning', async () => {
  expect((await (await secured({ minVersion: 'TLSv1.1' })).warning()).reason).toMatch(/@SECLEVEL=0/)
  expect(await admits({ minVersion: 'TLSv1.1' }, { minVersion: 'TLSv1.1', maxVersion: 'TLSv1.1' })).toBe(false)
})

test.for(['NONSENSE', 'TLS_NONSENSE', 'DEFAULT:@SECLEVEL=x'])('the list %s is refused at start', async (ciphers) => {
  await expect(secured({ ciphers })).rejects.toThrow('listeners[0].tls.ciphers cannot be used')
})
