// Makes an OpenTelemetry span of each publish and delivery, and passes it on in the MQTT 5 user property `traceparent`.
// It needs @opentelemetry/api, and an SDK that is started first: node --import ./sdk.mjs …
import { isSpanContextValid, ROOT_CONTEXT, type Span, SpanKind, SpanStatusCode, trace } from '@opentelemetry/api'
import { type Client, defineHook, type Message } from 'mproxy'

// Read here, not by the global propagator, which would take in a device's baggage too.
const TRACEPARENT = /^00-([0-9a-f]{32})-([0-9a-f]{16})-([0-9a-f]{2})$/

function parentOf({ properties }: Message) {
  const [, traceId = '', spanId = '', flags = ''] =
    TRACEPARENT.exec(String(properties.userProperties?.traceparent)) ?? []
  const parent = { traceId, spanId, traceFlags: Number.parseInt(flags, 16), isRemote: true }
  return isSpanContextValid(parent) ? trace.setSpanContext(ROOT_CONTEXT, parent) : ROOT_CONTEXT
}

export default defineHook(() => {
  const tracer = trace.getTracer('mproxy')
  // The span of a message that a later hook refuses is never ended, and goes with its message.
  const open = new WeakMap<Message, Span>()
  const about = ({ id, tenant }: Client, topic: string | undefined) => ({
    'messaging.system': 'mqtt',
    'messaging.destination.name': topic,
    'messaging.client.id': id,
    'mproxy.tenant': tenant,
  })
  const begin = (name: string, kind: SpanKind) => (client: Client, message: Message) => {
    if (message.will) return
    const span = tracer.startSpan(name, { kind, attributes: about(client, message.topic) }, parentOf(message))
    open.set(message, span)
    if (!isSpanContextValid(span.spanContext())) return
    const { traceId, spanId, traceFlags } = span.spanContext()
    const traceparent = `00-${traceId}-${spanId}-0${traceFlags & 1}`
    message.properties.userProperties = { ...message.properties.userProperties, traceparent }
  }
  const end = (_client: Client, message: Message) => open.get(message)?.end()
  return {
    name: 'otel',
    authPublish: begin('publish', SpanKind.PRODUCER),
    onPublish: end,
    authDeliver: begin('deliver', SpanKind.CONSUMER),
    onDeliver: end,
    onDeny(client, { action, topic, reason }) {
      const span = tracer.startSpan(`deny ${action}`, { attributes: about(client, topic) }, ROOT_CONTEXT)
      span.setStatus({ code: SpanStatusCode.ERROR, message: reason }).end()
    },
  }
})
