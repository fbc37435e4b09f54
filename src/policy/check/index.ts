import type { Messaging } from '../../chain/messaging.ts'
import { loadHooks } from '../../config/hook-loader.ts'
import { type ConfigSource, loadConfig } from '../../config/load.ts'
import type { LoadedConfig } from '../../config/loaded.ts'
import { ConfigError, type Problem } from '../../config/problem.ts'
import { checkTransports } from '../../transport/check.ts'
import { BUILT_INS } from '../built-ins.ts'
import { because } from '../explain/format.ts'
import { Explainer } from '../explain/index.ts'
import { offlineContext } from '../explain/offline.ts'
import { loadSchemas } from '../schemas.ts'
import { runAclTests, type TestResult } from './acl-tests.ts'
import { identityWarnings } from './identity-warnings.ts'
import { ruleWarnings } from './rule-warnings.ts'
import type { Warning } from './warning.ts'

export interface CheckReport {
  loaded: LoadedConfig
  /** For further questions to the same policy. */
  explainer: Explainer
  tests: TestResult[]
  warnings: Warning[]
}

/** A hook may publish or stream as it starts. With no proxy running, nothing is sent and nothing arrives. */
const NO_TRAFFIC: Messaging = {
  publish: async () => {},
  stream: async function* () {},
}

/** `run` may yet be given `--broker`, so a config that names none is only warned of. */
function load(source: ConfigSource): { loaded: LoadedConfig; warnings: Warning[] } {
  try {
    return { loaded: loadConfig({ ...source, requireBroker: true }), warnings: [] }
  } catch (error) {
    if (!(error instanceof ConfigError)) throw error
    const loaded = loadConfig(source)
    return { loaded, warnings: error.problems.map((problem) => ({ code: 'no-broker', ...problem })) }
  }
}

/** Does all that a start does, short of binding and dialing. Gives whether a hook of the user's has `authConnect`. */
async function rehearseStart(loaded: LoadedConfig): Promise<boolean> {
  const problems = new Map<string, Problem>()
  async function attempt<T>(step: () => T | Promise<T>): Promise<T | undefined> {
    try {
      return await step()
    } catch (error) {
      if (!(error instanceof ConfigError)) throw error
      // Two built-ins may read the same file.
      for (const problem of error.problems) problems.set(JSON.stringify(problem), problem)
      return undefined
    }
  }

  const { log } = offlineContext(loaded, false)
  const hooks = await attempt(() => loadHooks(loaded, [], () => ({ log, proxy: NO_TRAFFIC })))
  // Not awaited: a hook whose close() hangs or fails would still have started.
  for (const { hook } of hooks?.toReversed() ?? []) void (async () => hook.close?.())().catch(() => {})
  const userAuthenticates = hooks?.some(({ hook }) => hook.authConnect !== undefined) ?? true
  for (const { builtIn } of BUILT_INS) await attempt(() => builtIn(offlineContext(loaded, userAuthenticates))(loaded))
  await attempt(() => checkTransports(loaded))
  if (problems.size > 0) throw new ConfigError(...problems.values())
  return userAuthenticates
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

const byPlace = ({ place: a }: Warning, { place: b }: Warning): number =>
  (a?.file ?? '').localeCompare(b?.file ?? '') || (a?.line ?? 0) - (b?.line ?? 0)

/** Validates a config and all that it names, runs its tests, and looks for risks. Throws a ConfigError. */
export async function checkConfig(source: ConfigSource): Promise<CheckReport> {
  const { loaded, warnings: ofLoading } = load(source)
  const userAuthenticates = await rehearseStart(loaded)
  const explainer = await Explainer.load(loaded)
  const tests = await runAclTests(loaded, explainer)
  const review = { loaded, list: explainer.list, userAuthenticates }
  const ofSchemas = (await loadSchemas(loaded)).warnings.map(
    (problem): Warning => ({ code: 'doubtful-schema', ...problem }),
  )
  const warnings = [
    ...ofLoading,
    ...ruleWarnings(review),
    ...identityWarnings(review),
    ...vacuousTests(tests),
    ...ofSchemas,
  ]
  return { loaded, explainer, tests, warnings: warnings.sort(byPlace) }
}
