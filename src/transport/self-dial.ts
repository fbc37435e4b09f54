import { isIPv4 } from 'node:net'
import { hostname, networkInterfaces } from 'node:os'
import { canonicalAddress } from './addresses.ts'

const LOOPBACK = ['127.0.0.1', '::1']
/** Dialing the unspecified address reaches loopback. */
const DIALED_AS = new Map([
  ['0.0.0.0', '127.0.0.1'],
  ['::', '::1'],
])

function addressesOf(host: string): string[] {
  const name = host.toLowerCase().replace(/\.$/, '')
  return name === 'localhost' ? LOOPBACK : [canonicalAddress(name) ?? name]
}

function isThisMachine(host: string): boolean {
  if (host === '::1' || (isIPv4(host) && host.startsWith('127.')) || host === hostname().toLowerCase()) return true
  try {
    return Object.values(networkInterfaces()).some((own) => own?.some(({ address }) => address === host))
  } catch {
    // A sandbox may forbid the question.
    return false
  }
}

/** Whether dialing one host reaches a listener on the other, as far as that shows without a name lookup. */
export function reaches(dialed: string, listening: string): boolean {
  const targets = addressesOf(dialed).map((address) => DIALED_AS.get(address) ?? address)
  return addressesOf(listening).some((bound) =>
    targets.some((target) => {
      const coversAll = bound === '::' || (bound === '0.0.0.0' && !target.includes(':'))
      return target === bound || (coversAll && isThisMachine(target))
    }),
  )
}
