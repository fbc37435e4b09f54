// A Sparkplug B edge node. Its data names each metric only by an alias, which mproxy looks up in the birth.
import protobuf from 'protobufjs'

const Payload = protobuf
  .parse(`
    syntax = "proto2";
    message Metric {
      optional string name = 1;
      optional uint64 alias = 2;
      optional uint64 timestamp = 3;
      optional uint32 datatype = 4;
      optional uint64 long_value = 11;
      optional double double_value = 13;
      optional bool boolean_value = 14;
    }
    message Payload {
      optional uint64 timestamp = 1;
      repeated Metric metrics = 2;
      optional uint64 seq = 3;
    }`)
  .root.lookupType('Payload')

const [INT64, DOUBLE, BOOLEAN] = [4, 10, 11]
const OF_EVERY_BIRTH = [
  { name: 'bdSeq', datatype: INT64, longValue: 0 },
  { name: 'Node Control/Rebirth', datatype: BOOLEAN, booleanValue: false },
]

/** `sensors` maps each metric's name to a function that reads it. */
export function runEdgeNode(fleet, id, tenant, sensors) {
  const client = fleet.join(id, tenant)
  const metrics = (isBirth) =>
    Object.entries(sensors).map(([name, read], index) => ({
      ...(isBirth && { name, datatype: DOUBLE }),
      alias: index + 1,
      doubleValue: read(),
    }))
  let seq = 0
  function send(type, list) {
    const timestamp = Date.now()
    const payload = { timestamp, seq: seq++ % 256, metrics: list.map((metric) => ({ ...metric, timestamp })) }
    client.publish(`spBv1.0/plant/${type}/${id}`, Buffer.from(Payload.encode(payload).finish()))
  }
  function birth() {
    seq = 0
    send('NBIRTH', [...OF_EVERY_BIRTH, ...metrics(true)])
  }
  client.on('connect', birth)
  // A real node repeats its birth only when asked. This one does it for a tap that starts late.
  fleet.repeat(client, 15_000, birth)
  fleet.repeat(client, 1000, () => send('NDATA', metrics(false)))
}
