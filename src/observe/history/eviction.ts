// The two orders in which the store gives things up.
import type { Device, Lane } from './device.ts'
import { Queue } from './queue.ts'
import { NONE } from './records.ts'

/** Lanes by their size, to within a factor of two. A lane with a single record is not among them. */
export class LanesBySize {
  bytes = 0
  readonly #ranks = Array.from({ length: 33 }, () => new Queue<Lane>())

  resize(lane: Lane, change: number): void {
    this.bytes += change
    lane.bytes += change
    const rank = lane.count > 1 ? 32 - Math.clz32(lane.bytes) : 0
    if (rank === lane.rank) return
    if (lane.rank > 0) this.#ranks[lane.rank]?.remove(lane)
    if (rank > 0) this.#ranks[rank]?.push(lane)
    lane.rank = rank
  }

  largest(): Lane | undefined {
    for (let rank = this.#ranks.length - 1; rank > 0; rank--) {
      const lane = this.#ranks[rank]?.first
      if (lane) return lane
    }
    return undefined
  }
}

const GROUPS = 256

function groupOf(source: string): number {
  let hash = 0
  for (let at = 0; at < source.length; at++) hash = (Math.imul(hash, 31) + source.charCodeAt(at)) | 0
  return (hash >>> 0) % GROUPS
}

/**
 * Devices that are not connected, grouped by tenant or else by address. The largest group gives up its oldest, so a client
 * that takes a new id each time pushes out its own past, and not that of others.
 */
export class AbsentDevices {
  /** The heap that they take. */
  charge = 0
  size = 0
  readonly #groups = Array.from({ length: GROUPS }, () => new Queue<Device>())

  add(device: Device, charge: number): void {
    device.group = groupOf(device.tenant ?? device.address)
    device.charge = charge
    this.#groups[device.group]?.push(device)
    this.charge += charge
    this.size++
  }

  remove(device: Device): void {
    if (device.group === NONE) return
    this.#groups[device.group]?.remove(device)
    device.group = NONE
    this.charge -= device.charge
    this.size--
  }

  next(): Device | undefined {
    if (this.size === 0) return undefined
    return this.#groups.reduce((largest, group) => (group.size > largest.size ? group : largest)).first
  }
}
