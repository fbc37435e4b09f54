import type { Caller } from '../../runtime/work-queue.ts'
import { type Credentials, type Method, type Outcome, unavailable, wrongCredentials } from './method.ts'
import { checkPassword, decoyIndex } from './password-check.ts'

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
    const decoy = this.#decoys[decoyIndex(username, this.#decoys.length)] ?? ''
    const own = this.basis(credentials)
    try {
      const matches = await checkPassword(password, own ?? decoy, { ...caller, timeout: this.#timeout })
      if (matches && own && password) return { username }
    } catch (error) {
      return unavailable('passwordFile', (error as Error).message)
    }
    return wrongCredentials('passwordFile', own ? 'wrong password' : 'unknown user')
  }
}
