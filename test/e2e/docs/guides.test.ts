import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect } from 'vitest'
import { codeBlocks } from '../../support/docs.ts'
import { commandsIn, followGuide } from '../../support/guide.ts'
import { folderWith, needs, ROOT, run } from '../../support/programs.ts'
import { render } from '../deploy/manifests.ts'
import { localPod } from '../deploy/pod.ts'

const MOSQUITTO = ['mosquitto', 'mosquitto_pub', 'mosquitto_sub']

for (const [page, commands] of [
  ['README.md', 7],
  ['docs/guides/first-proxy.md', 11],
  ['docs/guides/writing-hooks.md', 7],
  ['docs/guides/debugging.md', 11],
  ['docs/guides/tenants.md', 16],
  ['docs/guides/least-privilege.md', 22],
  ['docs/guides/go-mproxy.md', 7],
]) {
  needs(...MOSQUITTO)(
    `the commands in ${page} print what it says`,
    async () => expect(await followGuide(page)).toBe(commands),
    180_000,
  )
}

needs(
  ...MOSQUITTO,
  'kubectl',
  'openssl',
)('the commands in docs/guides/sidecar.md work on a local pod', async () => {
  const blocks = codeBlocks('docs/guides/sidecar.md')
  const [makeSecrets, tryIt, ...others] = blocks.filter(({ language }) => language === 'console')
  expect(others).toEqual([])
  const cwd = folderWith()
  const mproxy = `mproxy() { '${process.execPath}' '${join(ROOT, 'dist/cmd/mproxy.js')}' "$@"; }`
  async function type(code) {
    for (const { command, output } of commandsIn(code)) {
      const { stdout, stderr } = await run('sh', ['-c', `${mproxy}\n${command}`], { cwd })
      expect(stdout + stderr, command).toBe(output)
    }
  }

  await type(makeSecrets.code)
  const files = blocks.flatMap(({ code }) => [...code.matchAll(/--from-file=(\S+)/g)].map(([, name]) => name))
  const secret = Object.fromEntries(files.map((name) => [name, readFileSync(join(cwd, name), 'utf8')]))
  const pod = await localPod(await render('base'), { mproxy: secret })
  await pod.start()
  await type(tryIt.code.replaceAll('1883', pod.servicePort('mqtt')))
})
