import { EMPTY, encodeFrame, sized, uint } from './encode.ts'
import { encodeProperty, type Properties, Property, type PropertyType } from './properties.ts'
import { CONNACK, DISCONNECT, PINGREQ, PINGRESP, PUBREL, type Version } from './protocol.ts'

const LONGEST_REASON = 200

export const PING: Buffer = Buffer.from([PINGREQ << 4, 0])
export const PING_RESPONSE: Buffer = Buffer.from([PINGRESP << 4, 0])
/** A normal DISCONNECT, in any version. It makes the broker discard the will. */
export const GOODBYE: Buffer = Buffer.from([DISCONNECT << 4, 0])

/** A reason string as properties. Some clients drop the connection over a control character in one. */
export function reasonProperties(reason: string | undefined): Buffer {
  if (!reason) return EMPTY
  return encodeProperty(
    Property.reasonString,
    reason.slice(0, LONGEST_REASON).replace(/[\p{Cc}\p{Cs}\p{NChar}]/gu, '?'),
  )
}

/** The bytes of the properties, but for these. */
export function propertiesWithout(properties: Properties, ...unwanted: PropertyType[]): Buffer {
  const kept = [...properties].filter(([type]) => !unwanted.includes(type))
  return Buffer.concat(kept.map(([type, value]) => encodeProperty(type, value)))
}

export function encodeAck(type: number, id: number, code = 0, properties: Buffer = EMPTY): Buffer {
  const first = (type << 4) | (type === PUBREL ? 2 : 0)
  if (code === 0) return Buffer.from([first, 2, id >> 8, id & 0xff])
  return encodeFrame(first, [uint(id, 2), uint(code, 1), sized([properties])])
}

export function encodeConnack(version: Version, sessionPresent: boolean, code: number, properties: Buffer): Buffer {
  const flagsAndCode = Buffer.from([Number(sessionPresent), code])
  return encodeFrame(CONNACK << 4, [flagsAndCode, version === 5 ? sized([properties]) : EMPTY])
}

export function encodeDisconnect(code: number, properties: Buffer): Buffer {
  return encodeFrame(DISCONNECT << 4, [uint(code, 1), sized([properties])])
}
