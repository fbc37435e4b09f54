import { HTTPException } from 'hono/http-exception'
import { PublishError, type PublishErrorCode } from '../../library/messaging/publish-error.ts'
import { TopicError } from '../../library/typed-topics/errors.ts'
import type { MessageProperties } from '../../wire/protocol.ts'
import type { Caller, PublishRequest, PublishResult } from '../api-types.ts'
import { badRequest } from '../requests.ts'
import { forbidden, requireOperator, tenantFor, type ViewSources } from './scope.ts'

const TIMEOUT = '5s'
/** Each tenant has an allowance of its own, so that none can use up another's, or learn of its use. */
const MOST = { withoutTenant: { waiting: 64, perSecond: 200 }, ofTenant: { waiting: 8, perSecond: 20 } }

const STATUS_OF = {
  'bad-option': 400,
  'bad-tenant': 400,
  refused: 502,
  'connection-lost': 502,
  'queue-full': 503,
  aborted: 503,
  closed: 503,
  timeout: 504,
} as const satisfies Record<PublishErrorCode, number>

/** The full messages may name the broker's address, which is not a tenant's to know. */
const FOR_A_TENANT: Partial<Record<PublishErrorCode, string>> = {
  timeout: `the broker did not acknowledge within ${TIMEOUT}`,
  'connection-lost': 'the connection to the broker was lost; the message may or may not have arrived',
}

interface Allowance {
  waiting: number
  second: number
  inThatSecond: number
}

/** For each proxy, by the tenant of the token. The config bounds how many those are. */
const allowances = new WeakMap<ViewSources, Map<string | undefined, Allowance>>()

/** The caller lowers `waiting` when the publish has its outcome. */
function admit({ tenant }: Caller, sources: ViewSources): Allowance {
  const byTenant = allowances.get(sources) ?? new Map<string | undefined, Allowance>()
  const own = byTenant.get(tenant) ?? { waiting: 0, second: 0, inThatSecond: 0 }
  allowances.set(sources, byTenant.set(tenant, own))
  const second = Math.floor(performance.now() / 1000)
  if (own.second !== second) Object.assign(own, { second, inThatSecond: 0 })
  const { waiting, perSecond } = tenant === undefined ? MOST.withoutTenant : MOST.ofTenant
  if (own.waiting >= waiting) {
    throw new HTTPException(429, { message: `${waiting} messages are waiting for the broker; try again` })
  }
  if (own.inThatSecond >= perSecond) {
    throw new HTTPException(429, { message: `at most ${perSecond} messages a second can be published; try again` })
  }
  own.waiting++
  own.inThatSecond++
  return own
}

function propertiesOf(given: PublishRequest['properties']): MessageProperties | undefined {
  if (!given) return undefined
  const { payloadFormatIndicator, correlationData, userProperties, ...others } = given
  const byName = new Map<string, string[]>()
  for (const [name, value] of userProperties ?? []) byName.set(name, [...(byName.get(name) ?? []), value])
  return {
    ...others,
    ...(payloadFormatIndicator !== undefined && { payloadFormatIndicator: payloadFormatIndicator === 1 }),
    ...(correlationData !== undefined && { correlationData: Buffer.from(correlationData, 'base64') }),
    ...(byName.size > 0 && { userProperties: Object.fromEntries(byName) }),
  }
}

export function publishView(caller: Caller, sources: ViewSources) {
  return async (request: PublishRequest): Promise<PublishResult> => {
    requireOperator(caller)
    const tenant = tenantFor(caller, request.tenant)
    // A hook can give clients a tenant, but only this section keeps a topic inside one.
    if (tenant !== undefined && !sources.loaded().config.tenants) {
      const refusal = caller.tenant === undefined ? badRequest : forbidden
      throw refusal('the config has no tenants section, so a message cannot be kept inside a tenant')
    }
    const { topic, qos = 1, retain = false } = request
    const payload = Buffer.from(request.payload, request.encoding)
    const properties = propertiesOf(request.properties)
    const result = { topic, tenant, qos, retain, size: payload.length }
    const audit = (outcome: string) => sources.audit.write('publish', { ...result, by: caller.name, outcome })
    const allowance = admit(caller, sources)
    try {
      const options = { qos, retain, properties, tenant: tenant ?? null, timeout: TIMEOUT }
      await sources.messaging.publish(topic, payload, options)
      audit('sent')
      return result
    } catch (error) {
      if (error instanceof TopicError) throw badRequest(error.message)
      if (!(error instanceof PublishError)) throw error
      const status = STATUS_OF[error.code]
      // One that got no acknowledgement may have arrived all the same.
      if (status !== 400) audit(error.code)
      const message = (caller.tenant !== undefined && FOR_A_TENANT[error.code]) || error.message
      throw new HTTPException(status, { message })
    } finally {
      allowance.waiting--
    }
  }
}
