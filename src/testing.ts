export { createTestProxy } from './testing/proxy.ts'
export type { Outcome, TestConnection, TestDevice, TestMessage, TestProxy, TestProxyOptions } from './testing/types.ts'
