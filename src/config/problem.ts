import { relative } from 'node:path'
import { printable } from '../runtime/text/printable.ts'

export interface Place {
  file: string
  line?: number | undefined
  column?: number | undefined
}

export interface Problem {
  place?: Place | undefined
  message: string
}

/** `mproxy.yaml:14:7`; a file outside the working directory keeps its whole path. */
export function formatPlace({ file, line, column }: Place): string {
  const nearby = relative(process.cwd(), file)
  return [nearby.startsWith('..') ? file : nearby || '.', line, column].filter((part) => part !== undefined).join(':')
}

export function formatProblem({ place, message }: Problem): string {
  return printable(place ? `${formatPlace(place)}  ${message}` : message)
}

/** Something that the operator has to mend: a config, a file that it names, a hook, a port. One line per problem. */
export class ConfigError extends Error {
  override readonly name = 'ConfigError'
  readonly code = 'MPROXY_CONFIG'
  readonly problems: readonly Problem[]

  constructor(...problems: Problem[]) {
    super(problems.map(formatProblem).join('\n'))
    this.problems = problems
  }
}
