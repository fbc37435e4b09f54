// The doctor. It reads events once, in their order, whether they come from history or from a recording.
import { runInTurns } from '../../runtime/steps.ts'
import { Turn } from '../../runtime/turns.ts'
import { Selection } from '../events/selection.ts'
import type { TapEvent } from '../events/types.ts'
import { Connections, type Detector } from './connections.ts'
import { failingLogin } from './failing-login.ts'
import { missedKeepAlive } from './missed-keep-alive.ts'
import { oversized } from './oversized.ts'
import { reconnectLoop } from './reconnect-loop.ts'
import { type AskRules, refusedTopic } from './refused-topic.ts'
import { MOST_FINDINGS, Report } from './report.ts'
import { sharedId } from './shared-id.ts'
import { type Complete, SlowSubscriber } from './slow-subscriber.ts'
import { Tables } from './table.ts'
import { throttled } from './throttled.ts'
import { type Deliveries, TopicTypo } from './topic-typo.ts'
import type { Finding, Findings } from './types.ts'

export interface AnalyseOptions extends Deliveries {
  /** These choose among the findings. A finding still draws on the events of other clients. */
  clientId?: string | undefined
  tenant?: string | undefined
  /** Given for a running proxy, where a problem that has stopped ages out. */
  now?: number | undefined
  askRules?: AskRules | undefined
  complete?: Complete | undefined
}

/** Among `events`, undefined is only a chance to pause. */
export async function analyse(
  events: AsyncIterable<TapEvent> | Iterable<TapEvent | undefined>,
  { clientId, tenant, now, askRules, complete, ...deliveries }: AnalyseOptions,
): Promise<Findings> {
  const report = new Report(new Selection({ clientId, tenant }), now)
  const tables = new Tables()
  const connections = new Connections(tables)
  const detectors: Detector[] = [
    sharedId(report, tables),
    reconnectLoop(report, tables),
    failingLogin(report, tables),
    missedKeepAlive(report, tables),
    refusedTopic(report, tables, askRules),
    new TopicTypo(report, tables, deliveries),
    new SlowSubscriber(report, tables, complete),
    throttled(report, tables),
    oversized(report, tables),
  ]

  function take(event: TapEvent): void {
    if (event.type === 'gap') {
      for (const detector of detectors) detector.gap?.(event)
      return
    }
    const connection = connections.follow(event)
    const isAccepted = event.type === 'connack' && event.code === 0 && event.outcome !== 'dropped'
    const ended = event.type === 'closed' ? connections.end(event, connection) : undefined
    for (const detector of detectors) {
      detector.event?.(event, connection)
      if (isAccepted) detector.accepted?.(event.client, connection)
      if (ended) detector.ended?.(ended)
    }
  }

  function* finish() {
    for (const detector of detectors) yield* detector.finish?.() ?? []
  }

  const turn = new Turn()
  for await (const event of events) {
    if (event) take(event)
    if (turn.over) await turn.next()
  }
  await runInTurns(finish())
  const findings: Finding[] = []
  for await (const finding of report.findings()) {
    findings.push(finding)
    if (turn.over) await turn.next()
  }
  const notes = [
    report.overflowed && `there are more than ${MOST_FINDINGS} findings; these are the latest`,
    tables.overflowed && 'there were too many devices or topics to follow them all, so a slow problem may be missed',
  ]
  return { findings, notes: notes.filter((note) => note !== false) }
}
