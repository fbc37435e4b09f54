import { resolve } from 'node:path'
import { createInterface } from 'node:readline'
import { getSystemErrorMap } from 'node:util'
import { type Command, Option } from 'commander'
import { ConfigError } from '../src/config/problem.ts'
import type { HashName } from '../src/policy/auth/password-hash.ts'
import { printable } from '../src/runtime/text/printable.ts'

const LONGEST_PASSWORD = 65_535
const OTHERS_MAY_READ = 0o004

const badInput = (message: string): ConfigError => new ConfigError({ message })

async function prompt(): Promise<Buffer> {
  // In terminal mode readline echoes by itself, and it has no output to do that on.
  const terminal = createInterface({ input: process.stdin, terminal: true, historySize: 0 })
  terminal.on('SIGINT', () => {
    terminal.close()
    process.kill(process.pid, 'SIGINT')
  })
  const lines = terminal[Symbol.asyncIterator]()
  const ask = async (question: string): Promise<string> => {
    process.stderr.write(question)
    const { value = '' } = await lines.next()
    process.stderr.write('\n')
    return value
  }
  try {
    const password = await ask('Password: ')
    if (password !== '' && password !== (await ask('Again: '))) throw badInput('the passwords differ')
    return Buffer.from(password)
  } finally {
    terminal.close()
  }
}

/** The bytes as they are, but for a last line end, and the byte-order mark that PowerShell puts before piped text. */
async function readPiped(): Promise<Buffer> {
  let bytes = ''
  for await (const chunk of process.stdin.setEncoding('latin1')) {
    bytes += chunk
    if (bytes.length > 2 * LONGEST_PASSWORD) break
  }
  const line = bytes.replace(/^\xef\xbb\xbf/, '').replace(/\r?\n$/, '')
  if (/[\0\r\n]/.test(line)) throw badInput('expected the password on stdin as one line of text')
  return Buffer.from(line, 'latin1')
}

async function readPassword(): Promise<Buffer> {
  const password = await (process.stdin.isTTY ? prompt() : readPiped())
  if (password.length === 0) throw badInput('the password is empty')
  if (password.length > LONGEST_PASSWORD) throw badInput(`the password is longer than ${LONGEST_PASSWORD} bytes`)
  return password
}

async function newHash(name: HashName): Promise<string> {
  const { hashPassword, passwordProblem } = await import('../src/policy/auth/password-hash.ts')
  const password = await readPassword()
  const problem = passwordProblem(password, name)
  if (problem) throw badInput(`the password ${problem}`)
  return hashPassword(password, name)
}

async function passwd(name: string, username: string, options: { delete?: boolean; hash: HashName }): Promise<void> {
  const { editPasswordFile, usernameProblem } = await import('../src/policy/auth/password-edit.ts')
  const problem = usernameProblem(username)
  if (problem) throw badInput(`the username ${problem}`)
  const hash = options.delete ? undefined : await newHash(options.hash)
  const file = resolve(name)
  const { change, mode } = await editPasswordFile(file, username, hash).catch((error: NodeJS.ErrnoException) => {
    const cause = error.errno && getSystemErrorMap().get(error.errno)?.[1]
    throw cause
      ? new ConfigError({ place: { file }, message: `cannot be changed: ${cause} (${error.syscall})` })
      : error
  })
  console.log(`${change} ${printable(username)}`)
  if (mode & OTHERS_MAY_READ && process.platform !== 'win32') {
    console.error(`every user of this machine can read ${printable(name)}; chmod 600 makes it private`)
  }
}

export function register(program: Command): void {
  program
    .command('passwd')
    .description('set a password in a Mosquitto password file; it comes from a prompt or stdin')
    .argument('<file>', 'the password file, which is made if it is missing')
    .argument('<user>', 'the username')
    .addOption(
      new Option('--hash <name>', 'how to hash it; Mosquitto reads only its own')
        .choices(['mosquitto', 'bcrypt', 'argon2id'])
        .default('mosquitto'),
    )
    .option('--delete', 'remove the user')
    .action(passwd)
}
