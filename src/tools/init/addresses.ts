import { isIP } from 'node:net'
import type { NetworkInterfaceInfo } from 'node:os'
import { problemAt, wordsOf } from './conf-lines.ts'
import { type Listener, last } from './original.ts'

export type Interfaces = NodeJS.Dict<Pick<NetworkInterfaceInfo, 'address'>[]>

/** Why mproxy cannot serve a listener. */
export class Unsupported extends Error {}

const isWildcard6 = (host: string): boolean => isIP(host) === 6 && /^[0:.]+$/.test(host)

function familyOf({ settings }: Listener): 4 | 6 | undefined {
  const domain = last(settings, 'socket_domain')
  if (!domain) return undefined
  const [word] = wordsOf(domain)
  if (word !== 'ipv4' && word !== 'ipv6') throw problemAt(domain, 'socket_domain must be ipv4 or ipv6')
  return word === 'ipv4' ? 4 : 6
}

const serves = (listener: Listener, family: 4 | 6): boolean =>
  listener.host === undefined
    ? familyOf(listener) === family
    : family === 4
      ? listener.host === '0.0.0.0'
      : isWildcard6(listener.host)

const fingerprint = ({ port, settings }: Listener): string =>
  JSON.stringify([
    port,
    settings.filter(({ name }) => name !== 'socket_domain').map(({ name, value }) => [name, value]),
  ])

/** Mosquitto's :: takes IPv6 alone, and mproxy's takes IPv4 too. So it can stand only for a pair that is alike. */
export function joinWildcardPairs(listeners: Listener[]): Listener[] {
  const twin = (listener: Listener, own: 4 | 6, other: 4 | 6) =>
    serves(listener, own) &&
    listeners.some((each) => serves(each, other) && fingerprint(each) === fingerprint(listener))
  return listeners
    .filter((listener) => !twin(listener, 6, 4))
    .map((listener) =>
      twin(listener, 4, 6)
        ? { ...listener, host: undefined, settings: listener.settings.filter(({ name }) => name !== 'socket_domain') }
        : listener,
    )
}

/** The hosts on which mproxy is to listen in this listener's place, as they stand in a URL. */
export function hostsOf(listener: Listener, interfaces: Interfaces): string[] {
  const { host, settings } = listener
  const family = familyOf(listener)
  const addressesOf = (list: Interfaces[string] = []) => list.map(({ address }) => address)
  const all = Object.values(interfaces).flatMap(addressesOf)
  const inUrl = (addresses: string[]): string[] => {
    const usable = addresses.filter((address) => !family || isIP(address) === family)
    if (usable.length === 0) throw new Unsupported('it has no address on this machine')
    return usable.map((address) => (isIP(address) === 6 ? `[${address}]` : address))
  }

  const device = last(settings, 'bind_interface')
  if (device) {
    const own = Object.hasOwn(interfaces, device.value) ? addressesOf(interfaces[device.value]) : []
    const wanted = own.filter((address) => !address.startsWith('fe80:') && (host === undefined || host === address))
    if (wanted.length === 0) throw new Unsupported('its bind_interface has no address that fits on this machine')
    return inUrl(wanted)
  }
  if (serves(listener, 6)) {
    throw new Unsupported('it takes IPv6 alone, and mproxy would take IPv4 too; give it an address')
  }
  if (host === undefined) return family !== 4 && all.some((address) => isIP(address) === 6) ? ['[::]'] : ['0.0.0.0']
  if (host === 'localhost') return inUrl(['127.0.0.1', ...all.filter((address) => address === '::1')])
  if (isIP(host) && !host.includes('%')) return inUrl([host])
  if (!family && /^[a-z][\w.-]*$/i.test(host)) return [host]
  throw new Unsupported('its address cannot stand in a URL; give it a plain IP address')
}
