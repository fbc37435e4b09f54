// A PUBLISH differs between the versions only in the properties before its payload.
import { Cursor } from '../../wire/cursor.ts'
import { varintSize, writeVarint } from '../../wire/encode.ts'
import { type Frame, firstByte } from '../../wire/framer.ts'
import { copyBytes, type Outlet } from '../../wire/outlet.ts'

export const qosOf = (frame: Frame): number => (firstByte(frame) >> 1) & 3

/** The offset after the topic and the packet identifier. */
export function propertiesStart(frame: Frame): number {
  const cursor = Cursor.body(frame)
  cursor.skip(cursor.u16())
  if (qosOf(frame) > 0) cursor.packetId()
  return cursor.at
}

export function writeWithoutProperties(outlet: Outlet, frame: Frame): void {
  const { buffer, body, end } = frame
  const split = propertiesStart(frame)
  const cursor = new Cursor(buffer, split, end)
  cursor.skip(cursor.varint())
  const length = split - body + end - cursor.at
  const start = outlet.reserve(1 + varintSize(length) + length, buffer.length - end)
  const { batch } = outlet
  batch[start] = firstByte(frame)
  copyBytes(buffer, cursor.at, end, batch, copyBytes(buffer, body, split, batch, writeVarint(batch, start + 1, length)))
}

/** The size of a 3.1.1 PUBLISH in MQTT 5. */
export function sizeWithProperties({ body, end }: Frame): number {
  const length = end - body + 1
  return 1 + varintSize(length) + length
}

/** Writes it with an empty list of properties at `split`. */
export function writeWithProperties(frame: Frame, split: number, target: Buffer, start: number): void {
  const { buffer, body, end } = frame
  target[start] = firstByte(frame)
  const at = copyBytes(buffer, body, split, target, writeVarint(target, start + 1, end - body + 1))
  target[at] = 0
  copyBytes(buffer, split, end, target, at + 1)
}
