import { useMemo } from 'preact/hooks'
import type { TenantLimits, TenantPage } from '../../admin/api-types.ts'
import { counted, formatSize } from '../../runtime/text/quantities.ts'
import { formatByteRate, formatCompact, formatCount, formatRate, sentence } from '../data/format.ts'
import type { Sample } from '../data/rates.ts'
import { queryOf } from '../data/route.ts'
import { useTenantSamples } from '../data/tenant-samples.ts'
import { usePoll } from '../data/use-poll.ts'
import { Chart, type Series } from '../parts/chart.tsx'
import { Facts } from '../parts/controls.tsx'
import { Code, Text } from '../parts/text.tsx'
import { UsageMeter } from '../parts/usage-meter.tsx'

const SECONDS = 120

interface Measured {
  title: string
  series: Series
  limit: keyof TenantLimits
  format(value: number): string
  formatTick(value: number): string
}

const CHARTS: Measured[] = [
  {
    title: 'Connections',
    series: { measure: 'connections', label: 'Open', colour: 'other' },
    limit: 'connections',
    format: formatCount,
    formatTick: formatCompact,
  },
  {
    title: 'Messages a second',
    series: { measure: 'messagesUp', label: 'Published', colour: 'up' },
    limit: 'messagesPerSecond',
    format: formatRate,
    formatTick: formatCompact,
  },
  {
    title: 'Throughput',
    series: { measure: 'bytesUp', label: 'Published', colour: 'up' },
    limit: 'bytesPerSecond',
    format: formatByteRate,
    formatTick: formatSize,
  },
]

function AgainstLimit({ of, limits, samples }: { of: Measured; limits: TenantLimits; samples: Sample[] }) {
  const isLimited = limits[of.limit] !== undefined
  const series = useMemo<Series[]>(
    () =>
      isLimited
        ? [of.series, { measure: `limit:${of.limit}`, label: 'Limit', colour: 'bad', isLimit: true }]
        : [of.series],
    [of, isLimited],
  )
  return <Chart {...of} series={series} samples={samples} seconds={SECONDS} />
}

/** One tenant's totals, and its rates against its plan since this was opened. */
export function TenantUsage({ tenant, withMeters }: { tenant: string; withMeters?: boolean }) {
  const { answer, failure } = usePoll<TenantPage>(`tenants${queryOf({ tenant })}`, 1000)
  const samples = useTenantSamples(answer, SECONDS + 1)(tenant)
  const [summary] = answer?.tenants ?? []
  return (
    <div class="tenant-usage">
      {failure && (
        <p class="callout warn" role="status">
          <Text value={sentence(failure.message)} />
        </p>
      )}
      {answer && !summary && <p class="faint">This tenant has had no client since the proxy started.</p>}
      {summary && (
        <>
          <section class="totals" aria-label="Since the proxy started">
            <Facts
              facts={[
                ['Plan', summary.plan === undefined ? 'none; the general limits apply' : <Code value={summary.plan} />],
                ['Published', `${counted(summary.messages.up, 'message')}, ${formatSize(summary.bytes.up)}`],
                ['Delivered', `${counted(summary.messages.down, 'message')}, ${formatSize(summary.bytes.down)}`],
                [
                  'Refusals',
                  <span class={summary.refusals > 0 ? 'bad' : undefined}>{formatCount(summary.refusals)}</span>,
                ],
              ]}
            />
            <p class="faint">Counted since the proxy started.</p>
            {withMeters && (
              <dl class="meters">
                {CHARTS.map(({ title, series, limit, format }) => (
                  <div key={title}>
                    <dt>{title}</dt>
                    <dd>
                      <UsageMeter
                        label={title}
                        used={samples.at(-1)?.[series.measure]}
                        limit={summary.limits[limit]}
                        format={format}
                      />
                    </dd>
                  </div>
                ))}
              </dl>
            )}
          </section>
          {CHARTS.map((chart) => (
            <AgainstLimit key={chart.title} of={chart} limits={summary.limits} samples={samples} />
          ))}
        </>
      )}
    </div>
  )
}
