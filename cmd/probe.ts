import { resolve } from 'node:path'
import { createInterface } from 'node:readline'
import type { Command } from 'commander'
import { print, remark } from './output.ts'

interface Options {
  username?: string
  prefix?: string
  ca?: string
  cert?: string
  key?: string
  json?: boolean
}

const INCOMPLETE = 1
const SIGNALS = ['SIGINT', 'SIGTERM'] as const

export function register(program: Command): void {
  program
    .command('probe')
    .description('find out what a broker does, and print the broker: section for it')
    .argument('<url>', 'the broker: mqtt, mqtts, ws or wss, or the word embedded')
    .option('--username <name>', 'to log in with; the password comes from MPROXY_PASSWORD, or a prompt')
    .option('--prefix <topic>', 'a topic under which this user may publish and subscribe')
    .option('--ca <file>', 'the authority that signed the broker’s certificate')
    .option('--cert <file>', 'a client certificate')
    .option('--key <file>', 'its key')
    .option('--json', 'print one JSON object, with the section as broker')
    .action(run)
}

async function readPassword(): Promise<string | undefined> {
  const given = process.env.MPROXY_PASSWORD
  if (given !== undefined || !process.stdin.isTTY) return given
  // In terminal mode readline echoes by itself, and it has no output to do that on.
  const terminal = createInterface({ input: process.stdin, terminal: true, historySize: 0 })
  terminal.on('SIGINT', () => {
    terminal.close()
    process.kill(process.pid, 'SIGINT')
  })
  process.stderr.write('Password: ')
  const { value } = await terminal[Symbol.asyncIterator]().next()
  terminal.close()
  process.stderr.write('\n')
  return value || undefined
}

async function run(url: string, { username, prefix, ca, cert, key, json }: Options): Promise<void> {
  const { probe } = await import('../src/tools/probe/index.ts')
  const { formatReport } = await import('../src/tools/probe/format.ts')
  const password = username === undefined ? undefined : await readPassword()
  // The section may go into a file in another folder, from which a relative path would lead elsewhere.
  const tls = { ca: ca && resolve(ca), cert: cert && resolve(cert), key: key && resolve(key) }
  const interruption = new AbortController()
  const { signal } = interruption
  // Once, so that a second Ctrl-C ends it without cleaning up.
  for (const name of SIGNALS) process.once(name, () => interruption.abort(name))
  try {
    const report = await probe(url, {
      username,
      password,
      tls,
      under: prefix,
      signal,
      interrupted: (notes) => notes.forEach(remark),
    })
    await print(json ? `${JSON.stringify(report, null, 2)}\n` : formatReport(report))
    if (!report.complete) process.exitCode = INCOMPLETE
  } catch (error) {
    if (!signal.aborted) throw error
    process.kill(process.pid, signal.reason)
  }
}
