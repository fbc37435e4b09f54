// Decoders only display: they run when someone looks at an event, and add `decoded` beside its payload.
import type { LoadedConfig } from '../../config/loaded.ts'
import { ConfigError, type Problem } from '../../config/problem.ts'
import type { DecoderConfig } from '../../config/schema/decoders.ts'
import { onFirstUse } from '../../runtime/first-use.ts'
import { Births } from './births.ts'
import { EventDecoder, type Rule } from './decoder.ts'
import { decodeJson, decodeText } from './text.ts'

export type { EventDecoder } from './decoder.ts'
export { matchesGrep } from './grep.ts'

const loadCbor = onFirstUse(() => import('./cbor.ts'))
const loadMsgpack = onFirstUse(() => import('./msgpack.ts'))
const loadProtobuf = onFirstUse(() => Promise.all([import('./proto-file.ts'), import('./protobuf.ts')]))

type Roots = Map<string, import('protobufjs').Root>

async function decodeOf(config: DecoderConfig, index: number, loaded: LoadedConfig, roots: Roots) {
  const { format, proto = '', message = '' } = config
  if (format === 'sparkplug') return undefined
  if (format === 'cbor') return (await loadCbor()).decodeCbor
  if (format === 'msgpack') return (await loadMsgpack()).decodeMsgpack
  if (format !== 'protobuf') return format === 'json' ? decodeJson : decodeText
  const [{ loadProto, findMessage }, { decodeProtobuf }] = await loadProtobuf()
  const root = roots.get(proto) ?? loadProto(proto, ['decoders', index, 'proto'], loaded)
  roots.set(proto, root)
  const type = findMessage(root, message, proto, ['decoders', index, 'message'], loaded)
  return (bytes: Buffer) => decodeProtobuf(type, bytes)
}

/** A new one has only what needs no configuration: Sparkplug B and gzip. */
export class Decoders {
  /** A proxy notes each publish that it passes here, so that a reader who missed a birth still gets its names. */
  readonly births = new Births()
  #rules: readonly Rule[] = []

  /** Throws a ConfigError. The function that it gives puts the new decoders to use, also for readers that are open. */
  async prepare(loaded: LoadedConfig): Promise<() => void> {
    const rules: Rule[] = []
    const problems = new Map<string, Problem[]>()
    const roots: Roots = new Map()
    for (const [index, config] of loaded.config.decoders.entries()) {
      try {
        rules.push({ ...config, decode: await decodeOf(config, index, loaded, roots) })
      } catch (error) {
        if (!(error instanceof ConfigError)) throw error
        problems.set(error.message, [...error.problems])
      }
    }
    if (problems.size > 0) throw new ConfigError(...[...problems.values()].flat())
    return () => {
      this.#rules = rules
    }
  }

  /** One for each reader. */
  reader(): EventDecoder {
    return new EventDecoder(() => this.#rules, this.births)
  }
}

/** Throws a ConfigError. */
export async function loadDecoders(loaded: LoadedConfig): Promise<Decoders> {
  const decoders = new Decoders()
  const commit = await decoders.prepare(loaded)
  commit()
  return decoders
}
