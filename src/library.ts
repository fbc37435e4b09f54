export type { Messaging } from './chain/messaging.ts'
