import { useMemo, useRef } from 'preact/hooks'
import type { TenantPage, TenantSummary } from '../../admin/api-types.ts'
import { type Counters, type Sample, withSample } from './rates.ts'

interface History {
  counters: Counters
  samples: Sample[]
}

function extend(before: History | undefined, summary: TenantSummary, time: number, most: number): History {
  const { connections, messages, bytes, refusals, limits } = summary
  const counters = { time, connections, messages, bytes, denied: refusals }
  const samples = withSample(before?.samples ?? [], before?.counters, counters).slice(-most)
  Object.assign(samples.at(-1) ?? {}, {
    connections,
    'limit:connections': limits.connections,
    'limit:messagesPerSecond': limits.messagesPerSecond,
    'limit:bytesPerSecond': limits.bytesPerSecond,
  })
  return { counters, samples }
}

/** The last `most` samples of each tenant in the latest answer, from the answers that came one after another. */
export function useTenantSamples(answer: TenantPage | undefined, most: number): (tenant: string) => Sample[] {
  const kept = useRef(new Map<string, History>())
  return useMemo(() => {
    const { tenants = [], time = 0 } = answer ?? {}
    const histories = new Map(
      tenants.map((each) => [each.tenant, extend(kept.current.get(each.tenant), each, time, most)]),
    )
    kept.current = histories
    return (tenant) => histories.get(tenant)?.samples ?? []
  }, [answer])
}
