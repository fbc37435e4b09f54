import type { LoadedConfig } from '../../config/loaded.ts'
import { ConfigError, type Problem } from '../../config/problem.ts'
import type { SqlConfig } from '../../config/schema/auth-sql.ts'
import { QueryError } from '../../policy/auth/sql/connection.ts'
import { causeOf, parseSql } from '../../policy/auth/sql/index.ts'
import { Pool } from '../../policy/auth/sql/pool.ts'
import { columnsProblem } from '../../policy/auth/sql/rows.ts'
import type { Warning } from './warning.ts'

/**
 * Runs the queries with NULL for each variable, and looks at their columns. Throws a ConfigError for what the database
 * refuses. One that cannot be reached is only warned of, since a config is often checked far from where it runs.
 */
export async function checkSql(config: SqlConfig, loaded: LoadedConfig): Promise<Warning[]> {
  const { target, queries } = parseSql(config, loaded)
  const at = (key: string, message: string): Problem => ({ place: loaded.locate(['auth', 'sql', key]), message })
  const problems: Problem[] = []
  const warnings: Warning[] = []
  const pool = await Pool.for(target, () => {})
  /** Undefined where the database refused it. */
  const columnsOf = (key: string, text: string, parameters: number) =>
    pool.query(text, Array(parameters).fill(null)).then(
      ({ columns }) => columns,
      (error) => {
        if (!(error instanceof QueryError)) throw error
        problems.push(at(key, `auth.sql.${key} fails: ${causeOf(error)}`))
      },
    )
  try {
    for (const name of (await columnsOf('url', 'SELECT 1', 0)) ? (['user', 'grants'] as const) : []) {
      const statement = queries[name]
      const columns = statement && (await columnsOf(name, statement.text, statement.variables.length))
      if (!columns) continue
      const problem = columnsProblem(name, columns)
      if (problem) problems.push(at(name, `auth.sql.${name} ${problem}`))
      const doubt = name === 'user' && saltDoubt(config, columns)
      if (doubt) warnings.push({ code: 'idle-setting', ...at('user', doubt) })
    }
  } catch (error) {
    const message = `the queries were not checked, as the database is unavailable: ${causeOf(error)}`
    warnings.push({ code: 'unchecked-sql', ...at('url', message) })
  } finally {
    pool.close()
  }
  if (problems.length > 0) throw new ConfigError(...problems)
  return warnings
}

function saltDoubt({ hash }: SqlConfig, columns: readonly string[]): string | undefined {
  const hasSalt = columns.some((name) => name.toLowerCase() === 'salt')
  const usesSalt = hash?.iterations !== undefined || hash?.salt === 'prefix' || hash?.salt === 'suffix'
  if (usesSalt) return hasSalt ? undefined : 'auth.sql.hash uses a salt, and auth.sql.user gives no salt column'
  if (!hasSalt || !hash || hash.salt || hash.algorithm === 'plain') return undefined
  return 'auth.sql.user gives a salt column; set auth.sql.hash.salt to prefix or suffix'
}
