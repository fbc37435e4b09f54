// What the publish form holds, and the request that it makes.
import type { Info, PublishRequest } from '../../admin/api-types.ts'
import type { PublishEvent, QoS } from '../../observe/events/types.ts'
import { bytesOf } from './payload-forms.ts'
import { atBroker } from './sides.ts'

export interface Draft {
  topic: string
  tenant: string
  payload: string
  form: 'text' | 'hex'
  qos: QoS
  retain: boolean
  /** As JSON, or empty. */
  properties: string
  /** The size of the original payload, where only its beginning is here. */
  wholeSize?: number
}

export const EMPTY_DRAFT: Draft = {
  topic: '',
  tenant: '',
  payload: '',
  form: 'text',
  qos: 1,
  retain: false,
  properties: '',
}

const PROPERTIES = [
  'payloadFormatIndicator',
  'messageExpiryInterval',
  'contentType',
  'responseTopic',
  'correlationData',
  'userProperties',
]

const hexOf = (bytes: Uint8Array): string => Array.from(bytes, (byte) => byte.toString(16).padStart(2, '0')).join(' ')

/** The message as the broker had it, since no hook will rewrite it this time. A tenant's topic is without its prefix. */
export function draftOf(event: PublishEvent, { tenants, caller }: Pick<Info, 'tenants' | 'caller'>): Draft {
  const message = atBroker(event)
  const { tenant } = event.client
  const isPrefixed = tenants && tenant !== undefined && event.topic !== '' && message.topic.endsWith(event.topic)
  const side = isPrefixed || caller.tenant !== undefined ? event : message
  const properties = Object.entries(side.properties ?? {}).filter(([name]) => PROPERTIES.includes(name))
  // A text area would turn each carriage return into a line feed.
  const isText = !message.encoding && !message.payload.includes('\r')
  return {
    topic: side.topic,
    tenant: (side === event && isPrefixed && tenant) || '',
    payload: isText ? message.payload : hexOf(bytesOf(message)),
    form: isText ? 'text' : 'hex',
    qos: message.qos,
    retain: message.retain,
    properties: properties.length > 0 ? JSON.stringify(Object.fromEntries(properties)) : '',
    wholeSize: message.payloadSize,
  }
}

/** Throws an Error that says which field is wrong. */
export function requestOf({ topic, tenant, payload, form, qos, retain, properties }: Draft): PublishRequest {
  const request: PublishRequest = { topic, payload, qos, retain, tenant: tenant || undefined }
  if (form === 'hex') {
    const digits = payload.replace(/\s/g, '')
    if (digits.length % 2 !== 0 || /[^\da-f]/i.test(digits)) throw new Error('hex is pairs of digits, such as 00 ff 41')
    request.payload = btoa(digits.replace(/../g, (pair) => String.fromCharCode(Number.parseInt(pair, 16))))
    request.encoding = 'base64'
  }
  try {
    if (properties.trim() !== '') request.properties = JSON.parse(properties)
  } catch {
    throw new Error('the properties must be JSON, such as {"contentType": "text/plain"}')
  }
  return request
}
