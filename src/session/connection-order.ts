import type { ClientRecord } from '../chain/client-record.ts'
import type { Clock, Timer } from '../runtime/clock.ts'

const MOST_TWINS = 100

/** What the order needs of a connection. */
export interface Contender {
  readonly client: ClientRecord
  /** Whether it has sent a PUBLISH behind its CONNECT. */
  holdsPublish(): boolean
  /** A newer connection of its device waits behind it. */
  followedBy(next: ClientRecord): void
  /** Whether the broker has all that it sent. If not, it calls `done` once that is so. */
  handOver(done: () => void): boolean
  /** Nobody waits for it any more. `overdue`: the next connection has given up waiting, and is about to displace it. */
  endHandover(overdue: boolean): void
  /** A newer connection has reached the broker, so its CONNECT never may. */
  supersede(): void
}

/** A connection's place among those of its device. */
export interface Ticket {
  readonly serial: number
  readonly contender: Contender
  stage: 'logging-in' | 'waiting' | 'sent' | 'accepted' | 'gone'
  /** A newer connection has stopped waiting for it. If it is still dialing, it must not send its CONNECT. */
  displaced: boolean
  line: Line | undefined
  /** Set while it logs in. */
  login: Login | undefined
  /** Set while it waits. */
  wait: { go(): void; twins: Ticket[]; deadline: Timer | undefined } | undefined
}

interface Login {
  readonly credentials: string
  /** Newer connections that wait to learn whether this one passes. */
  followers: Ticket[] | undefined
}

/** The connections of one device, the oldest first. */
interface Line {
  readonly device: string
  tickets: Ticket[]
  /** The serial of the newest one that the broker has accepted. */
  accepted: number
}

/**
 * Lets the connections of each device reach the broker in the order in which their CONNECTs came, each with all that it
 * sent. Only the broker's acceptance displaces another connection, since it may be the one that checks the password.
 */
export class ConnectionOrder {
  readonly #clock: Clock
  readonly #lines = new Map<string, Line>()
  /** The oldest first. Whose device each is, is not known yet. */
  readonly #logins = new Set<Ticket>()
  readonly #loginsByCredentials = new Map<string, Set<Ticket>>()
  /** Empty lines that are kept, since an older login that is still under way may turn out to belong to one. */
  readonly #kept = new Set<Line>()
  #serial = 0

  constructor(clock: Clock) {
    this.#clock = clock
  }

  /** All that it keeps, which is nothing once every connection has left. */
  get size(): number {
    return this.#lines.size + this.#logins.size + this.#loginsByCredentials.size + this.#kept.size
  }

  /** A CONNECT has been read. `credentials` stands for all that it presented. */
  arrive(contender: Contender, credentials: string): Ticket {
    const login = { credentials, followers: undefined }
    const ticket: Ticket = {
      serial: ++this.#serial,
      contender,
      stage: 'logging-in',
      displaced: false,
      line: undefined,
      login,
      wait: undefined,
    }
    this.#logins.add(ticket)
    this.#loginsByCredentials.set(credentials, (this.#loginsByCredentials.get(credentials) ?? new Set()).add(ticket))
    return ticket
  }

  /** It has passed authentication. Calls `go` at its turn, and after `timeout` at the latest. */
  queue(ticket: Ticket, device: string | undefined, timeout: number, go: () => void): void {
    if (device === undefined) {
      ticket.stage = 'sent'
      this.#endLogin(ticket)
      go()
      return
    }
    ticket.stage = 'waiting'
    const wait: Ticket['wait'] = { go, twins: this.#twinsOf(ticket), deadline: undefined }
    ticket.wait = wait
    const line = this.#join(ticket, device)
    if (ticket.serial < line.accepted) ticket.contender.supersede()
    this.#endLogin(ticket)
    this.#advance(line)
    if (ticket.wait) wait.deadline = this.#clock.after(timeout, () => this.#overdue(ticket, line))
  }

  /** The broker has accepted it. `device` names one that was given its id only now. */
  accepted(ticket: Ticket, device: string | undefined): void {
    const line = ticket.line ?? (device === undefined ? undefined : this.#join(ticket, device))
    ticket.stage = 'accepted'
    if (!line) return
    line.accepted = Math.max(line.accepted, ticket.serial)
    for (const older of line.tickets.splice(0, line.tickets.indexOf(ticket))) {
      older.line = undefined
      older.contender.endHandover(false)
      if (older.wait) older.contender.supersede()
    }
    this.#advance(line)
  }

  /** It has ended, and the broker has read all of it. */
  leave(ticket: Ticket): void {
    const { line } = ticket
    ticket.contender.endHandover(false)
    ticket.wait?.deadline?.cancel()
    ticket.stage = 'gone'
    ticket.line = ticket.wait = undefined
    this.#endLogin(ticket)
    if (!line) return
    const index = line.tickets.indexOf(ticket)
    line.tickets.splice(index, 1)
    introduce(line.tickets[index - 1], line.tickets[index])
    if (line.tickets.length > 0) this.#advance(line)
    else if (this.#oldestLogin < line.accepted) this.#kept.add(line)
    else this.#lines.delete(line.device)
  }

  get #oldestLogin(): number {
    return this.#logins.values().next().value?.serial ?? Number.POSITIVE_INFINITY
  }

  /**
   * The older logins that are worth waiting for. A stranger must not be able to delay a device, so they have to have shown
   * the same credentials as this one, which has passed.
   */
  #twinsOf(ticket: Ticket): Ticket[] {
    const twins: Ticket[] = []
    for (const twin of this.#loginsByCredentials.get(ticket.login?.credentials ?? '') ?? []) {
      if (twin === ticket || twins.length === MOST_TWINS) break
      if (!twin.login || !twin.contender.holdsPublish()) continue
      twin.login.followers ??= []
      twin.login.followers.push(ticket)
      twins.push(twin)
    }
    return twins
  }

  #endLogin(ticket: Ticket): void {
    const { login } = ticket
    if (!login) return
    ticket.login = undefined
    this.#logins.delete(ticket)
    const alike = this.#loginsByCredentials.get(login.credentials)
    if (alike?.delete(ticket) && alike.size === 0) this.#loginsByCredentials.delete(login.credentials)
    for (const line of new Set(login.followers?.map(({ line }) => line))) if (line) this.#advance(line)
    for (const line of this.#kept) {
      if (this.#oldestLogin < line.accepted) break
      this.#kept.delete(line)
      this.#lines.delete(line.device)
    }
  }

  #join(ticket: Ticket, device: string): Line {
    let line = this.#lines.get(device)
    if (line) {
      this.#kept.delete(line)
      const index = line.tickets.findLastIndex(({ serial }) => serial < ticket.serial) + 1
      line.tickets.splice(index, 0, ticket)
      ticket.line = line
      introduce(line.tickets[index - 1], ticket)
      introduce(ticket, line.tickets[index + 1])
    } else {
      line = { device, tickets: [ticket], accepted: 0 }
      ticket.line = line
      this.#lines.set(device, line)
    }
    return line
  }

  #advance(line: Line): void {
    const index = line.tickets.findIndex(({ wait }) => wait)
    const next = line.tickets[index]
    if (!next) {
      for (const { contender } of line.tickets) contender.endHandover(false)
      return
    }
    if (next.wait?.twins.some(({ login }) => login) || isOvertaken(line, index)) return
    const done = (): void => this.#advance(line)
    const ready = line.tickets.slice(0, index).every(({ contender }) => contender.handOver(done))
    if (ready && next.wait) this.#go(next, line, false)
  }

  #overdue(ticket: Ticket, line: Line): void {
    if (isOvertaken(line, line.tickets.indexOf(ticket))) ticket.contender.supersede()
    else this.#go(ticket, line, true)
  }

  #go(ticket: Ticket, line: Line, overdue: boolean): void {
    const { wait } = ticket
    wait?.deadline?.cancel()
    ticket.wait = undefined
    ticket.stage = 'sent'
    for (const older of line.tickets.slice(0, line.tickets.indexOf(ticket))) {
      older.displaced = older.stage === 'sent'
      older.contender.endHandover(overdue)
    }
    wait?.go()
    if (line.tickets.length > 1) this.#advance(line)
  }
}

/** Whether a newer CONNECT is at the broker, whose answer to it is not known yet. */
const isOvertaken = ({ tickets }: Line, index: number): boolean =>
  tickets.findLastIndex(({ stage }) => stage === 'sent') > index

function introduce(older: Ticket | undefined, newer: Ticket | undefined): void {
  if (older && newer?.wait) older.contender.followedBy(newer.contender.client)
}
