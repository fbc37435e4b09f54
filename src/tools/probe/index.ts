import { randomBytes } from 'node:crypto'
import { ConfigError } from '../../config/problem.ts'
import { nameProblem } from '../../topics/validity.ts'
import { findMisread, plainTextProblem } from './characters.ts'
import type { Login, Waits } from './connection.ts'
import { hasQos, hasShared, retention } from './features.ts'
import type { Findings, Report } from './findings.ts'
import { Prober } from './prober.ts'
import { sectionFor } from './section.ts'
import { openTarget, type TlsFiles } from './target.ts'

export interface ProbeOptions extends Login {
  tls?: TlsFiles
  /** A topic under which the user may publish and subscribe. */
  under?: string | undefined
  waits?: Waits
  /** Ends the probe, once it has cleaned up. */
  signal?: AbortSignal
  /** Is given the notes so far when the probe fails, since one may name a message that it had to leave behind. */
  interrupted?: (notes: string[]) => void
}

const WAITS: Waits = { answer: 5000, message: 1000 }

function randomPrefix(under: string | undefined): string {
  const parent = under?.replace(/\/$/, '')
  const problem = parent !== undefined && nameProblem(parent)
  if (problem) throw new ConfigError({ message: `--prefix ${problem}` })
  return `${parent ? `${parent}/` : ''}mproxyprobe${randomBytes(8).toString('hex')}`
}

async function examine(prober: Prober): Promise<Findings & { complete: boolean }> {
  const { prefix, notes } = prober
  const versions = await prober.findVersions()
  const problem = await plainTextProblem(prober)
  if (problem) {
    notes.push(
      `Even plain topics under ${prefix}/ fail (${problem}), most likely because of an ACL. So only the versions are known. ` +
        'Use another --username, or name a topic that this one may use with --prefix.',
    )
    const unknown = { shared: null, retained: null, retainedForWildcards: null, misread: null }
    return { prefix, versions, qos: { 0: null, 1: null, 2: null }, ...unknown, notes, complete: false }
  }
  const qos = { 0: true, 1: await hasQos(prober, 1), 2: await hasQos(prober, 2) }
  const shared = await hasShared(prober)
  const kept = await retention(prober, qos[1] ? 1 : 0)
  const { misread, complete } = await findMisread(prober)
  const answers = [...Object.values(versions), ...Object.values(qos), shared, kept.retained]
  return { prefix, versions, qos, shared, ...kept, misread, notes, complete: complete && !answers.includes(null) }
}

/** Finds out what a broker does. Throws a ConfigError where it cannot get in, and the signal's reason. */
export async function probe(url: string, options: ProbeOptions = {}): Promise<Report> {
  const { username, password, tls = {}, waits = WAITS, signal } = options
  const prefix = randomPrefix(options.under)
  const target = await openTarget(url, tls, waits.answer)
  const prober = new Prober(target, { username, password }, prefix, waits, signal)
  try {
    const findings = await examine(prober)
    if (/\?./.test(url)) findings.notes.push('The URL’s query is left out of the section, since it may be secret.')
    return { ...findings, broker: sectionFor(target.url, tls, findings) }
  } catch (error) {
    options.interrupted?.(prober.notes)
    throw error
  } finally {
    await target.close()
  }
}
