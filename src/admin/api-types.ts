// What the routes of docs/reference/admin-api.md take and give. Types only, so that the page can use them. Times are in
// milliseconds since 1970.
import type {
  AttributeValue,
  DeviceSummary,
  EventClient,
  EventGrant,
  EventMessage,
  QoS,
} from '../observe/events/types.ts'

/** The body of every answer whose status is 400 or more. */
export interface ApiError {
  error: string
}

export type Role = 'viewer' | 'operator'

/** The token that a request came with. */
export interface Caller {
  name: string
  role: Role
  /** The one tenant that it can see and affect. */
  tenant?: string | undefined
}

/** GET /api/info */
export interface Info {
  /** mproxy's release. */
  version: string
  /** Which parts of the policy are on. */
  auth: boolean
  tenants: boolean
  acl: 'enforce' | 'shadow' | 'off'
  /** False with `history: false`. */
  history: boolean
  /** The names of the user's hooks. A tenant's token is told none. */
  hooks: string[]
  caller: Caller
}

/** `up` is what came from devices, and `down` what came from the broker. */
export interface BothWays {
  up: number
  down: number
}

/** GET /api/stats. All but `connections` and `watchers` count from the start; a rate is the difference of two answers. */
export interface Stats {
  time: number
  connections: number
  /** Not counted by tenant, and so absent for a tenant's token. So are `packets` and `shadowDenied`. */
  connectionsTotal?: number
  messages: BothWays
  packets?: BothWays
  bytes: BothWays
  denied: number
  shadowDenied?: number
  watchers: number
  draining: boolean
}

export interface ClientSummary extends Omit<EventClient, 'attributes'> {
  /** `connecting` until the broker has accepted it. */
  state: 'connecting' | 'connected'
  connectedAt: number
  /** When the device last sent anything. */
  lastActivity: number
  subscriptionCount: number
  /** The first ten filters. */
  filters: string[]
  messages: BothWays
  bytes: BothWays
  refusals: number
}

export type { DeviceSummary }

export type DeviceSort =
  | 'firstSeen'
  | 'lastSeen'
  | 'id'
  | 'username'
  | 'tenant'
  | 'address'
  | 'connections'
  | 'failedLogins'
  | 'messages'
  | 'bytes'
  | 'refusals'

/** GET /api/devices */
export interface DevicePage {
  total: number
  offset: number
  devices: DeviceSummary[]
}

export type ClientSort =
  | 'connectedAt'
  | 'lastActivity'
  | 'id'
  | 'username'
  | 'tenant'
  | 'address'
  | 'subscriptions'
  | 'messages'
  | 'bytes'
  | 'refusals'

/** GET /api/clients */
export interface ClientPage {
  /** How many fit the filter, on all pages. */
  total: number
  offset: number
  clients: ClientSummary[]
}

export interface ClientSubscription {
  /** As the device sent it. */
  filter: string
  qos: QoS
  /** Where a hook or a tenant's prefix made it differ. */
  brokerFilter?: string
  /** False until the broker has answered. */
  granted: boolean
}

/** GET /api/clients/:connection */
export interface ClientDetail extends ClientSummary {
  listener: string
  cleanStart: boolean
  /** In seconds. */
  keepAlive: number
  expiresAt?: number
  /** What goes before its topics at the broker. */
  prefix?: string
  /** The first thousand. */
  subscriptions: ClientSubscription[]
  will?: EventMessage
  grants?: EventGrant[]
  /** Those that the policy names. */
  attributes: Record<string, AttributeValue>
  /** The names of the others, whose values may be secrets. */
  withheldAttributes: string[]
  certificate?: { subject: Record<string, string | string[]>; fingerprint256?: string; validTo?: number }
}

/** POST /api/kick */
export type KickRequest = ({ clientId: string; tenant?: string } | { connection: string }) & { reason?: string }

export interface KickResult {
  kicked: ClientSummary[]
}

/** POST /api/publish. `properties` are written as in a recording. */
export interface PublishRequest {
  topic: string
  payload: string
  encoding?: 'utf8' | 'base64'
  qos?: QoS
  retain?: boolean
  tenant?: string
  properties?: {
    payloadFormatIndicator?: 0 | 1
    messageExpiryInterval?: number
    contentType?: string
    responseTopic?: string
    correlationData?: string
    userProperties?: [name: string, value: string][]
  }
}

export interface PublishResult {
  topic: string
  tenant?: string
  qos: QoS
  retain: boolean
  /** That of the payload, in bytes. */
  size: number
}

/** POST /api/explain */
export interface ExplainRequest {
  action: 'publish' | 'subscribe' | 'receive'
  topic: string
  qos?: QoS
  retain?: boolean
  clientId?: string
  username?: string
  tenant?: string
  attributes?: Record<string, unknown>
  address?: string
  /** The name of the listener that the client came through. Default: the first. */
  listener?: string
}

/** What `mproxy explain --json` prints. */
export interface ExplainResult {
  decision: 'allow' | 'deny'
  allowed: boolean
  /** The rules refuse it, but in shadow mode it passes. */
  shadow: boolean
  /** False where the client is refused at its CONNECT, and never gets to ask. */
  connects: boolean
  action: ExplainRequest['action']
  topic: string
  client: { clientId?: string; username?: string; tenant?: string; listener?: string }
  by: string
  /** What in the ACL had the answer. */
  source?: 'rules' | 'grants' | 'file' | 'service' | 'default'
  /** `acl.http` gave no answer, which to the proxy is "not now". */
  unavailable?: boolean
  rule?: string
  file?: string
  line?: number
  reason: string
  brokerTopic?: string
  misses: { rule?: string; file?: string; line?: number; why: string[] }[]
  notes: string[]
}

/** The limits that all of a tenant's clients share. One that is absent is not limited. */
export interface TenantLimits {
  connections?: number | undefined
  messagesPerSecond?: number | undefined
  bytesPerSecond?: number | undefined
}

/** All but `connections` count from the start. */
export interface TenantSummary {
  tenant: string
  /** Absent where no plan fits, and the general limits apply. */
  plan?: string | undefined
  limits: TenantLimits
  connections: number
  messages: BothWays
  bytes: BothWays
  refusals: number
}

export type TenantSort = 'tenant' | 'connections' | 'messages' | 'bytes' | 'refusals'

/** GET /api/tenants */
export interface TenantPage {
  time: number
  total: number
  offset: number
  tenants: TenantSummary[]
}

/** A ban applies to each client that fits all the keys that it has. */
export interface BanKeys {
  clientId?: string | undefined
  username?: string | undefined
  tenant?: string | undefined
  address?: string | undefined
}

/** POST /api/bans. `for` is a duration such as `1h`. */
export type BanBody = BanKeys & { for?: string | undefined; reason?: string | undefined }

/** An operator's ban, or a block that a limit has set. DELETE /api/bans/:id gives the one that it lifted. */
export interface BanSummary extends BanKeys {
  id: string
  kind: 'ban' | 'failed-logins' | 'flapping'
  reason?: string | undefined
  /** The name of the token that set it. */
  by?: string | undefined
  createdAt: number
  expiresAt?: number | undefined
  /** Whether the caller's token can lift it. */
  liftable: boolean
}

export interface BanResult extends BanSummary {
  /** How many clients it disconnected. */
  disconnected: number
}

/** GET /api/bans */
export interface BanPage {
  total: number
  offset: number
  bans: BanSummary[]
}

/** GET /api/tap gives one of these on each line. */
export type { TapLine } from '../observe/events/types.ts'
/** GET /api/findings */
export type { Finding, FindingCode, Findings } from '../observe/findings/types.ts'
