import { createHmac, randomBytes } from 'node:crypto'
import { type Caller, NotServedError, WorkQueue } from '../../runtime/work-queue.ts'
import { type Credentials, type Method, type Outcome, unavailable, wrongCredentials } from './method.ts'
import { matchesHash } from './password-hash.ts'

/** The thread pool is the whole process's, and also resolves names and reads files, which must not wait behind a flood. */
const hashing = new WorkQueue(16, 10_000)
const decoyKey = randomBytes(32)

export class PasswordFile implements Method {
  readonly name = 'passwordFile'
  readonly #timeout: number
  readonly #hashes: Map<string, string>
  readonly #decoys: string[]

  /** `timeout` is how long a login may take, in milliseconds. */
  constructor(hashes: Map<string, string>, timeout: number) {
    this.#timeout = timeout
    this.#hashes = hashes
    this.#decoys = [...hashes.values()]
  }

  basis({ username }: Credentials): string | undefined {
    return username === undefined ? undefined : this.#hashes.get(username)
  }

  /** An unknown user is refused after the same work as a known one. */
  async verify(credentials: Credentials, caller: Caller = {}): Promise<Outcome> {
    const { username = '', password = '' } = credentials
    const decoy = this.#decoyFor(username)
    const own = this.basis(credentials)
    const check = () => matchesHash(Buffer.from(password, 'latin1'), own ?? decoy)
    try {
      if ((await hashing.run(check, { ...caller, timeout: this.#timeout })) && own && password) return { username }
    } catch (error) {
      if (error instanceof NotServedError) return unavailable('passwordFile', error.message)
      throw error
    }
    return wrongCredentials('passwordFile', own ? 'wrong password' : 'unknown user')
  }

  /** Always the same real entry for one name, so that unknown names blend in where the entries differ in cost. */
  #decoyFor(username: string): string {
    const pick = createHmac('sha256', decoyKey).update(username).digest().readUInt32BE()
    return this.#decoys[pick % this.#decoys.length] ?? ''
  }
}
