// Copies of what a decision rests on, and quick comparisons with them: hooks may edit a client at any time.
import type { Grant } from '../../chain/client.ts'

export const copyOf = <T>(value: T): T => (Array.isArray(value) ? ([...value] as T) : value)

export function isSame(now: unknown, copy: unknown): boolean {
  if (Object.is(now, copy)) return true
  if (!Array.isArray(now) || !Array.isArray(copy) || now.length !== copy.length) return false
  for (let index = 0; index < now.length; index++) if (!Object.is(now[index], copy[index])) return false
  return true
}

export const copyOfGrant = ({ permission, action, topics, qos, retain, receive }: Grant) => {
  return { permission, action, topics: copyOf(topics), qos: copyOf(qos), retain, receive }
}

export type GrantCopy = ReturnType<typeof copyOfGrant>

export function areSameGrants(now: readonly Grant[] | undefined, copies: readonly GrantCopy[]): boolean {
  if (!Array.isArray(now) || now.length !== copies.length) return false
  for (let index = 0; index < copies.length; index++) {
    const grant: Grant | undefined = now[index]
    const { permission, action, retain, receive, topics, qos } = copies[index] as GrantCopy
    if (grant?.permission !== permission || grant.action !== action || grant.retain !== retain) return false
    if (grant.receive !== receive || !isSame(grant.topics, topics) || !isSame(grant.qos, qos)) return false
  }
  return true
}

type Attributes = Readonly<Record<string, unknown>>

/** Every attribute. An object among them counts as the same until it is replaced. */
export class AttributesCopy {
  readonly #names: string[] = []
  readonly #values: unknown[] = []

  constructor(attributes: Attributes) {
    for (const name in attributes) {
      this.#names.push(name)
      this.#values.push(copyOf(attributes[name]))
    }
  }

  equals(attributes: Attributes): boolean {
    let index = 0
    for (const name in attributes) {
      if (name !== this.#names[index] || !isSame(attributes[name], this.#values[index++])) return false
    }
    return index === this.#names.length
  }
}
