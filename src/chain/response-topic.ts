import type { Message } from './hook.ts'

export const RESPONSE_TOPIC = Symbol('responseTopic')

/** For built-ins. Reading `message.properties` would have them all decoded, and encoded again. */
export const responseTopicOf = (message: Message): string | undefined => Reflect.get(message, RESPONSE_TOPIC)
