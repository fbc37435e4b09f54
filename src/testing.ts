export { createTestProxy } from './library/testing/proxy.ts'
export type {
  Outcome,
  TestConnection,
  TestDevice,
  TestMessage,
  TestProxy,
  TestProxyOptions,
} from './library/testing/types.ts'
