// The rules as YAML. A device's text appears only in double quotes, with all that is unprintable escaped.
import { printable } from '../../runtime/text/printable.ts'
import { counted } from '../../runtime/text/quantities.ts'
import { quoted, usesClientId } from './names.ts'
import type { LearnedRule } from './rules.ts'

const WIDTH = 100
const LONGEST_ID = 40
const WHEN_KEYS = [
  ['tenant', 'tenant'],
  ['username', 'username'],
  ['clientId', 'id'],
] as const

const inline = (texts: string[]): string => `[${texts.map(quoted).join(', ')}]`
const value = (texts: string[]): string => (texts.length === 1 ? quoted(texts[0] as string) : inline(texts))

function entry(indent: string, key: string, texts: string[], short: string): string[] {
  const line = `${indent}${key}: ${short}`
  if (line.length <= WIDTH || texts.length === 1) return [line]
  return [`${indent}${key}:`, ...texts.map((text) => `${indent}  - ${quoted(text)}`)]
}

function whenLines({ condition }: LearnedRule): string[] {
  const given = WHEN_KEYS.flatMap(([key, field]) => (condition[field] ? [{ key, names: condition[field] }] : []))
  if (given.length === 0) return []
  const line = `      when: { ${given.map(({ key, names }) => `${key}: ${value(names)}`).join(', ')} }`
  if (line.length <= WIDTH) return [line]
  return ['      when:', ...given.flatMap(({ key, names }) => entry('        ', key, names, value(names)))]
}

const wordsOf = (text = ''): string[] =>
  text
    .replace(/\$\{\w+\}/g, ' ')
    .toLowerCase()
    .match(/[a-z\d]+/g) ?? []

/** Whom it is for, and what it allows: `dev-publish`. */
function nameOf({ action, condition: { tenant, username, id }, topics }: LearnedRule): string {
  const single = (names: string[] | undefined) => (names?.length === 1 ? wordsOf(names[0]) : [])
  const who = [...single(username), ...single(id)]
  const words = new Set([...single(tenant), ...(who.length > 0 ? who : wordsOf(topics[0]).slice(0, 1))])
  const subject = [...words].join('-').slice(0, LONGEST_ID).replace(/-$/, '')
  return `${subject || 'clients'}-${action}`
}

function commentsOn({ usage, widened, loose, topics }: LearnedRule): string[] {
  const counts = [
    usage.clients.describe('client'),
    counted(usage.messages, 'message'),
    usage.wills > 0 && counted(usage.wills, 'will'),
    usage.subscriptions > 0 && counted(usage.subscriptions, 'subscription'),
  ]
  return [
    counts.filter(Boolean).join(', '),
    widened && 'review: a + stands for a level that varied, and allows any value there',
    loose && 'review: this also fits recorded clients that did not need it',
    usesClientId(topics) && 'review: this needs auth.clientId, or a client can take any id',
  ].filter((comment) => comment !== false)
}

export function formatSection(rules: LearnedRule[], comments: string[]): string {
  const taken = new Map<string, number>()
  const lines = rules.flatMap((rule) => {
    const name = nameOf(rule)
    const number = (taken.get(name) ?? 0) + 1
    taken.set(name, number)
    return [
      ...commentsOn(rule).map((comment) => `    # ${comment}`),
      `    - id: ${number === 1 ? name : `${name}-${number}`}`,
      `      allow: ${rule.action}`,
      ...entry('      ', 'topics', rule.topics, inline(rule.topics)),
      ...whenLines(rule),
    ]
  })
  // The empty line first, since the config that this is appended to may lack its last line end.
  const head = ['', ...comments.map((comment) => `# ${printable(comment)}`), 'acl:']
  return `${[...head, rules.length > 0 ? '  rules:' : '  rules: []', ...lines].join('\n')}\n`
}
