#!/usr/bin/env node
import { createRequire } from 'node:module'
import { Command, CommanderError } from 'commander'
import { ConfigError } from '../src/config/problem.ts'
import { register as registerCheck } from './check.ts'
import { register as registerDoctor } from './doctor.ts'
import { register as registerExplain } from './explain.ts'
import { register as registerInit } from './init.ts'
import { register as registerInspection } from './inspect-commands.ts'
import { register as registerLearn } from './learn.ts'
import { register as registerPasswd } from './passwd.ts'
import { register as registerProbe } from './probe.ts'
import { register as registerRun } from './run.ts'

const BAD_INPUT = 2

const program = new Command('mproxy')
  .description('An MQTT inspection and authorization proxy. Without a command, it runs.')
  .version(createRequire(import.meta.url)('mproxy/package.json').version)
  .showHelpAfterError('(add --help for usage)')
  .exitOverride()

registerRun(program)
registerInit(program)
registerCheck(program)
registerExplain(program)
registerPasswd(program)
registerProbe(program)
registerInspection(program)
registerDoctor(program)
registerLearn(program)

/** Not commander's default command, which would take a mistyped one for an argument of `run`. */
function withCommand(args: string[]): string[] {
  const [first = '-'] = args
  return first.startsWith('-') && !['-h', '--help', '-V', '--version'].includes(first) ? ['run', ...args] : args
}

// As in `mproxy show FILE | head`. A command that has more to do after that listens for the error itself.
process.stdout.on('error', (error: NodeJS.ErrnoException) => {
  if (process.stdout.listenerCount('error') > 1) return
  if (error.code === 'EPIPE') process.exit()
  fail(`cannot write to stdout: ${error.message}`)
})
process.stderr.on('error', () => {})

/** Exits, whatever a hook that had already started left running. */
function fail(message: string): void {
  process.exitCode = BAD_INPUT
  process.stderr.write(`${message}\n`, () => process.exit())
}

try {
  await program.parseAsync(withCommand(process.argv.slice(2)), { from: 'user' })
} catch (error) {
  if (error instanceof CommanderError) process.exitCode = error.exitCode === 0 ? 0 : BAD_INPUT
  else if (error instanceof ConfigError) fail(error.message)
  else throw error
}
