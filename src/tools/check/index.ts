import { FileReader } from '../../config/files.ts'
import { loadHooks } from '../../config/hook-loader.ts'
import { type ConfigSource, loadConfig } from '../../config/load.ts'
import type { LoadedConfig } from '../../config/loaded.ts'
import { ConfigError, type Problem } from '../../config/problem.ts'
import type { Messaging } from '../../library/messaging/types.ts'
import { loadDecoders } from '../../observe/decoders/index.ts'
import { HookMetrics } from '../../observe/hook-metrics.ts'
import { recordSettings } from '../../observe/record/settings.ts'
import { createPolicy } from '../../policy/built-ins.ts'
import { because } from '../../policy/explain/format.ts'
import { Explainer } from '../../policy/explain/index.ts'
import { offlineContext } from '../../policy/explain/offline.ts'
import { hasNoPolicy, NO_POLICY } from '../../policy/no-policy.ts'
import { loadSchemas } from '../../policy/schemas/index.ts'
import { runAclTests, type TestResult } from './acl-tests.ts'
import { identityWarnings } from './identity-warnings.ts'
import { checkMetricNames } from './metric-names.ts'
import { planWarnings } from './plan-warnings.ts'
import { ruleWarnings } from './rule-warnings.ts'
import { settingWarnings } from './setting-warnings.ts'
import { checkSql } from './sql.ts'
import { checkTransports } from './transports.ts'
import type { Warning } from './warning.ts'

export interface CheckReport {
  loaded: LoadedConfig
  /** For further questions to the same policy. */
  explainer: Explainer
  /** Whether a hook of the user's has `authConnect`, and so may change who a client is. */
  userAuthenticates: boolean
  tests: TestResult[]
  warnings: Warning[]
}

/** A hook may publish or stream as it starts. With no proxy running, nothing is sent and nothing arrives. */
const NO_TRAFFIC: Messaging = {
  publish: async () => {},
  stream: () => ({
    dropped: 0,
    next: () => new Promise(() => {}),
    return: async () => ({ done: true, value: undefined }),
    [Symbol.asyncIterator]() {
      return this
    },
  }),
}

/** `run` may yet be given `--broker`, so a config that names none is only warned of. */
function load(source: ConfigSource): { loaded: LoadedConfig; warnings: Warning[] } {
  // One reader for both tries: a pipe can be read only once.
  const reader = new FileReader()
  try {
    return { loaded: loadConfig({ ...source, requireBroker: true }, reader), warnings: [] }
  } catch (error) {
    if (!(error instanceof ConfigError)) throw error
    const loaded = loadConfig(source, reader)
    return { loaded, warnings: error.problems.map((problem) => ({ code: 'no-broker', ...problem })) }
  }
}

/** Does all that a start does, short of binding and dialing. Gives whether a hook of the user's has `authConnect`. */
async function rehearseStart(loaded: LoadedConfig): Promise<boolean> {
  const problems: Problem[] = []
  const collect = (error: unknown): undefined => {
    if (!(error instanceof ConfigError)) throw error
    problems.push(...error.problems)
  }
  const { log, clients, brokerOf } = offlineContext(loaded)
  const hookMetrics = new HookMetrics()
  const metrics = hookMetrics.api
  const userHooks = await loadHooks(loaded, [], () => ({ log, proxy: NO_TRAFFIC, metrics })).catch(collect)
  // Not awaited: a hook whose close() hangs or fails would still have started.
  for (const { hook } of userHooks?.toReversed() ?? []) void (async () => hook.close?.())().catch(() => {})
  // What the built-ins accept depends on the hooks.
  if (userHooks) await createPolicy({ log, userHooks, clients, brokerOf }).prepare(loaded).catch(collect)
  if (loaded.config.admin) await checkMetricNames(hookMetrics, log).catch(collect)
  await checkTransports(loaded).catch(collect)
  await loadDecoders(loaded).catch(collect)
  await Promise.resolve(loaded).then(recordSettings).catch(collect)
  if (!userHooks || problems.length > 0) throw new ConfigError(...problems)
  return userHooks.some(({ hook }) => hook.authConnect !== undefined)
}

/** A test that expects a refusal also passes when its client cannot connect, and then tests no rule. */
const vacuousTests = (tests: TestResult[]): Warning[] =>
  tests
    .filter(({ passed, answer }) => passed && !answer.connects)
    .map(({ place, answer }) => ({
      code: 'vacuous-test',
      place,
      message: `this test reaches no rule, as ${because(answer)}`,
    }))

/** A file with neither a policy nor a broker was probably left empty, which is one mistake and gets one warning. */
function withNoPolicy({ config, locate }: LoadedConfig, ofLoading: Warning[]): Warning[] {
  if (!hasNoPolicy(config)) return ofLoading
  if (ofLoading.length === 0) return [{ code: 'no-policy', place: locate([]), message: NO_POLICY }]
  return ofLoading.map((warning) => ({ ...warning, message: `${NO_POLICY}. Also, ${warning.message}` }))
}

const byPlace = ({ place: a }: Warning, { place: b }: Warning): number =>
  (a?.file ?? '').localeCompare(b?.file ?? '') || (a?.line ?? 0) - (b?.line ?? 0)

/** Validates a config and all that it names, runs its tests, and looks for risks. Throws a ConfigError. */
export async function checkConfig(source: ConfigSource): Promise<CheckReport> {
  const { loaded, warnings: ofLoading } = load(source)
  const userAuthenticates = await rehearseStart(loaded)
  const { sql } = loaded.config.auth ?? {}
  const ofSql = sql ? await checkSql(sql, loaded) : []
  const explainer = await Explainer.load(loaded)
  const tests = await runAclTests(loaded, explainer)
  const review = { loaded, list: explainer.list, userAuthenticates }
  const ofSchemas = (await loadSchemas(loaded)).warnings.map(
    (problem): Warning => ({ code: 'doubtful-schema', ...problem }),
  )
  const warnings = [
    ...withNoPolicy(loaded, ofLoading),
    ...ruleWarnings(review),
    ...identityWarnings(review),
    ...settingWarnings(review),
    ...planWarnings(review),
    ...vacuousTests(tests),
    ...ofSchemas,
    ...ofSql,
  ]
  return { loaded, explainer, userAuthenticates, tests, warnings: warnings.sort(byPlace) }
}
