// To ActiveMQ, a comma in a topic separates destinations, and only the first of them is behind the tenant's prefix. MQTT
// does not say which broker answers, so what follows a comma is refused where it could reach a tenant, and otherwise passes.
import type { Config } from '../config/schema/index.ts'

const TENANT = '${tenant}'
const TENANT_NAME = '[\\w-]{1,64}'
/** What Java trims from a name. */
const BLANK = '\\x00-\\x20'
/** `*` and `>` are ActiveMQ's own wildcards, which old versions take from an MQTT client as they are. */
const ONE_LEVEL = '[+*]'
const ALL_LEVELS = `[#>](?![^,./${BLANK}])`
/** Queues, and the broker's own topics. It swaps `.` and `/`, so `queue:..a` is its `queue://a`. */
const BROKERS_OWN = '(?:temp-)?(?:queue|topic):[./]{2}|(?:ActiveMQ|VirtualTopic|Consumer)[./]|\\$[A-Za-z]+/'

const literal = (text: string): string => text.replace(/[\\^$.*+?()[\]{}|]/g, '\\$&')

/** A pattern for the names and filters that reach below `prefix`, for any tenant. */
function below(prefix: string): string {
  // Old versions also read "." as "/". With no fixed text to go by, that would refuse `48.1,11.5`.
  const separator = prefix.startsWith(TENANT) ? '/' : '[./]'
  return prefix
    .replace(/\/$/, '')
    .split('/')
    .map((level) => level.split(TENANT).map(literal).join(TENANT_NAME))
    .reduceRight((rest, level) => `(?:${ALL_LEVELS}|(?:${ONE_LEVEL}|${level})${separator}${rest})`, '')
}

/** A test of whether a topic or filter names a destination outside its tenant. Undefined where tenants share all topics. */
export function compositeTest({ tenants, acl }: Config): ((text: string) => boolean) | undefined {
  if (!tenants || (tenants.prefix === '' && !acl)) return undefined
  // Without a prefix, rules keep the tenants apart, and any first level may be another's.
  const prefixes = (tenants.prefix || `${TENANT}/`).split(',').filter((part) => part.includes(TENANT))
  const reached = prefixes.map((prefix) => below(prefix.trimStart()))
  const pattern = new RegExp(`,[${BLANK}]*(?:${[BROKERS_OWN, ...reached].join('|')})`)
  return (text) => text.includes(',') && pattern.test(text)
}
