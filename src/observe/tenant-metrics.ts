import { forEachInTurns } from '../runtime/turns.ts'
import { addUsage, type TenantUsage, type Usage } from './usage.ts'

/** No tenant can have this name. */
const OTHERS = '(other)'

type Series = [name: string, type: string, help: string, read: (usage: TenantUsage) => number | Record<string, number>]

const SERIES: Series[] = [
  ['connections', 'gauge', 'Clients of the tenant that are connected.', ({ connections }) => connections],
  ['messages_total', 'counter', 'Messages that passed; up is from devices.', ({ messages }) => messages],
  ['bytes_total', 'counter', 'The bytes of those messages.', ({ bytes }) => bytes],
  ['refusals_total', 'counter', 'Refusals.', ({ refusals }) => refusals],
]

const quoted = (text: string): string => `"${text.replace(/[\\"]/g, '\\$&').replaceAll('\n', '\\n')}"`

function format(rows: TenantUsage[]): string {
  return SERIES.map(([suffix, type, help, read]) => {
    const name = `mproxy_tenant_${suffix}`
    const samples = rows.flatMap((row) => {
      const value = read(row)
      const tenant = `tenant=${quoted(row.tenant)}`
      if (typeof value === 'number') return `${name}{${tenant}} ${value}\n`
      return Object.entries(value).map(([way, count]) => `${name}{${tenant},direction="${way}"} ${count}\n`)
    })
    return `# HELP ${name} ${help}\n# TYPE ${name} ${type}\n${samples.join('')}`
  }).join('\n')
}

/** The first `labelled` tenants by name, and the others as one, so that clients cannot choose how many series there are. */
export async function tenantMetrics(usage: Usage, labelled: number): Promise<string> {
  const rows: TenantUsage[] = []
  let others: TenantUsage = { ...usage.retired, tenant: OTHERS, connections: 0 }
  let hasOthers = false
  await forEachInTurns([...usage.accounts()], (account) => {
    if (rows.length < labelled && account.tenant !== OTHERS) rows.push(account.read())
    else {
      others = {
        ...addUsage(others, account.read()),
        tenant: OTHERS,
        connections: others.connections + account.connections,
      }
      hasOthers = true
    }
  })
  return format(hasOthers ? [...rows, others] : rows)
}

/** What one tenant may see. */
export function ownTenantMetrics(usage: Usage, tenant: string): string {
  const own = usage.of(tenant)
  return format(own ? [own] : [])
}
