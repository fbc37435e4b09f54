// What the text of a name or a topic level says about it.

import type { EventClient } from '../../observe/events/types.ts'
import { fitsInLevel } from '../../policy/acl/rule.ts'
import { printable } from '../../runtime/text/printable.ts'

export const CLIENT_ID = '${clientId}'
export const USERNAME = '${username}'
export const TENANT = '${tenant}'

export const usesClientId = (topics: string[]): boolean => topics.some((topic) => topic.includes(CLIENT_ID))

export type Who = Pick<EventClient, 'id' | 'username' | 'tenant'>

const UUID = /[\da-f]{8}(?:-[\da-f]{4}){3}-[\da-f]{12}/gi
const MAC = /\b[\da-f]{2}(?:[:-][\da-f]{2}){5}\b/gi
const HEX = /^[\da-f]{6,}$/i
const NUMBERED_WORD = /^([A-Za-z]+)\d+$/
/** The ids that MQTT.js, Paho, Mosquitto and its clients, Aedes and mproxy make up anew for each connection. */
const MADE_UP_ID = /^(?:mqttjs_|paho(?=\d{6})|auto-(?=[\da-fA-F]{8})|mosq[-/](?=\w{18}$)|aedes_)/
const ALPHANUMERIC = /[\p{L}\p{N}]/u
// A shorter name turns up inside other words by chance.
const SHORTEST_PART = 4
export const LONGEST_NAME = 1024

export const hasDigit = (text: string): boolean => /\d/.test(text)

/** The config has no way to escape `${`. */
export const isSayableTopic = (topic: string): boolean => !topic.includes('${')
/** In a `when`, nor `*`. */
export const isSayableName = (name: string): boolean =>
  name.length <= LONGEST_NAME && isSayableTopic(name) && !name.includes('*')

/** The pattern that a name shares with those that differ from it only in a number: `dev-*` for `dev-17`. */
export function familyOf(name: string): string {
  return name
    .replace(UUID, '*-*-*-*-*')
    .replace(MAC, (address) => address.replace(/\w+/g, '*'))
    .replace(/[A-Za-z\d]+/g, (word) => {
      if (HEX.test(word)) return '*'
      return hasDigit(word) ? `${NUMBERED_WORD.exec(word)?.[1] ?? ''}*` : word
    })
    .replace(/\*{2,}/g, '*')
}

/** A client that gives no id has the empty one in its CONNECT, and may have one of these afterwards. */
export const ASSIGNED_IDS = 'auto-*'

/** The pattern of an id that will be another at the next connection; undefined for any other. */
export function madeUpFamily(id: string): string | undefined {
  if (id === '') return ASSIGNED_IDS
  const start = MADE_UP_ID.exec(id)?.[0]
  return start && `${start}*`
}

/** A serial number, a UUID, a MAC address, a time: not `co2` or `pm25`. */
export function looksSerial(level: string): boolean {
  if (/\d{3}/.test(level) || level.search(UUID) !== -1 || level.search(MAC) !== -1) return true
  return level.split(/[^A-Za-z\d]/).some((word) => word.length >= 8 && (HEX.test(word) || /\d\D+\d/.test(word)))
}

/** What stands before and after `part`, where it is in `text` as a word of its own. */
function around(text: string, part: string): [string, string] | undefined {
  const at = text.indexOf(part)
  if (at === -1) return undefined
  const [before, after] = [text.slice(0, at), text.slice(at + part.length)]
  return ALPHANUMERIC.test(before.slice(-1) + after.slice(0, 1)) ? undefined : [before, after]
}

/** `change(name)`, but with `${tenant}` for the tenant's name in it, so that it reads the same in every tenant. */
export function acrossTenants(name: string, tenant: string | undefined, change = (text: string) => text): string {
  const parts = tenant && /^[\w-]+$/.test(tenant) ? around(name, tenant) : undefined
  return parts ? parts.map(change).join(TENANT) : change(name)
}

/** A level with a variable for the client's own name. Of equal names, the one that a client is least free to choose. */
export function templateLevel(level: string, { id, username, tenant }: Who): string {
  const whole = level === tenant ? TENANT : level === username ? USERNAME : level === id ? CLIENT_ID : undefined
  if (whole) return level !== '' && fitsInLevel(level) ? whole : level
  return withPart(level, username, USERNAME) ?? withPart(level, id, CLIENT_ID) ?? level
}

function withPart(level: string, name: string | undefined, variable: string): string | undefined {
  if (!name || name.length < SHORTEST_PART || level.length <= name.length || !hasDigit(name)) return undefined
  return fitsInLevel(name) ? around(level, name)?.join(variable) : undefined
}

/** Orders by code unit, which unlike a locale is the same everywhere. */
export const byText = (a: string, b: string): number => (a < b ? -1 : a > b ? 1 : 0)

/** A piece of a string keeps the whole alive; this does not. */
export const detached = (text: string): string => structuredClone(text)

/** JSON's strings are YAML's too. YAML allows no raw U+FFFE or U+FFFF. */
export const quoted = (text: string): string =>
  printable(JSON.stringify(text)).replace(/[\ufffe\uffff]/g, (unit) => `\\u${unit.charCodeAt(0).toString(16)}`)
