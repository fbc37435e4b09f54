import { SpanKind, SpanStatusCode, trace } from '@opentelemetry/api'
import { BasicTracerProvider, InMemorySpanExporter, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-base'
import { expect, onTestFinished, test } from 'vitest'
import otel from '../../../hooks/otel.ts'
import { deviceThrough } from '../../library/kit.ts'

const [TRACE, SPAN] = ['ab'.repeat(16), 'cd'.repeat(8)]
const carrying = (traceparent) => ({ properties: { userProperties: { traceparent } } })
const traceparentOf = ({ properties }) => properties.userProperties?.traceparent

function startSdk() {
  const exporter = new InMemorySpanExporter()
  trace.setGlobalTracerProvider(new BasicTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }))
  onTestFinished(() => trace.disable())
  return () => exporter.getFinishedSpans()
}

test('a trace goes on from the publisher through the broker to the subscriber', async () => {
  const spans = startSdk()
  const { kit, device } = await deviceThrough(otel)
  await device.publish('t', '', carrying(`00-${TRACE}-${SPAN}-01`))
  await device.deliver('t', '', { properties: kit.published[0].properties })
  const [publish, deliver] = spans()
  const attributes = { 'messaging.destination.name': 't', 'messaging.client.id': 'a' }
  expect(publish).toMatchObject({
    kind: SpanKind.PRODUCER,
    attributes,
    parentSpanContext: { traceId: TRACE, spanId: SPAN },
  })
  expect(deliver).toMatchObject({
    kind: SpanKind.CONSUMER,
    parentSpanContext: { spanId: publish.spanContext().spanId },
  })
  expect(traceparentOf(device.received[0])).toBe(`00-${TRACE}-${deliver.spanContext().spanId}-01`)
})

test.each(['nonsense', `00-${'0'.repeat(32)}-${SPAN}-01`, ['a', 'b']])(
  '%j starts a new trace (%#)',
  async (claimed) => {
    const spans = startSdk()
    const { kit, device } = await deviceThrough(otel)
    await device.publish('t', '', carrying(claimed))
    const [span] = spans()
    expect(span.parentSpanContext).toBeUndefined()
    expect(traceparentOf(kit.published[0])).toBe(`00-${span.spanContext().traceId}-${span.spanContext().spanId}-01`)
  },
)

test('a refusal is a span with an error', async () => {
  const spans = startSdk()
  await (await deviceThrough([otel, { authPublish: () => false }])).device.publish('t')
  expect(spans()).toMatchObject([{ name: 'deny publish', status: { code: SpanStatusCode.ERROR } }])
})

test('without an SDK it adds nothing', async () => {
  const { kit, device } = await deviceThrough(otel)
  await device.publish('t')
  expect(kit.published[0].properties).toEqual({})
})
