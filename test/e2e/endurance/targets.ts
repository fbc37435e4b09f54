import { fuzzAclFile } from './fuzzers/acl-file.ts'
import { fuzzControl } from './fuzzers/control.ts'
import { fuzzDowngrade } from './fuzzers/downgrade.ts'
import { fuzzFramer } from './fuzzers/framer.ts'
import { fuzzProxyHeader } from './fuzzers/proxy-header.ts'
import { fuzzPublish } from './fuzzers/publish.ts'
import { fuzzRecording } from './fuzzers/recording.ts'
import { fuzzStream } from './fuzzers/stream.ts'
import { sessionModel } from './model/session.ts'
import { Random } from './random.ts'

/** Each draws one case, tells `note` its input, throws if a property fails, and returns a word for how the case went. */
export const TARGETS = {
  framer: fuzzFramer,
  publish: fuzzPublish,
  control: fuzzControl,
  'proxy-header': fuzzProxyHeader,
  'acl-file': fuzzAclFile,
  recording: fuzzRecording,
  stream: fuzzStream,
  downgrade: fuzzDowngrade,
  session: sessionModel,
}

export const repeatCommand = (target, seed) => `npm run test:fuzz -- --target ${target} --seed ${seed} --cases 1`

/** Runs one case. A failure's message has the input, and the command that repeats it. */
export async function runCase(target, seed) {
  const notes = []
  try {
    return await TARGETS[target](new Random(seed), (text, bytes) => notes.push([text, bytes]))
  } catch (error) {
    const longest = target === 'session' ? 60 : undefined
    const input = notes.map(([text, bytes]) => `  ${text} ${bytes?.toString('hex', 0, longest) ?? ''}`)
    throw new Error([`${target} fails on:`, ...input, error.stack, `Again: ${repeatCommand(target, seed)}`].join('\n'))
  }
}
