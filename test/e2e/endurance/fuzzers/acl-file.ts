import assert from 'node:assert/strict'
import { ConfigError } from '../../../../src/config/problem.ts'
import { mosquittoRules } from '../../../../src/policy/acl/mosquitto-file.ts'
import { filterFor } from '../../../../src/policy/acl/rule.ts'
import { filterProblem } from '../../../../src/topics/validity.ts'
import { mutate } from './mutate.ts'

const LEVELS = ['a', 'b c', '+', '%c', '%u', 'dev-%c', '%', '', '$SYS', 'é', '${clientId}', '\u00a0']
const IDENTITY = { id: 'id', username: 'name', attributes: {}, address: '127.0.0.1' }

function line(random) {
  const space = () => random.pick([' ', '  ', '\t'])
  const filter = `x/${random.list(1, 4, () => random.pick(LEVELS)).join('/')}${random.pick(['', '/#'])}`
  const rule = [random.pick(['topic', 'pattern']), random.pick(['read', 'write', 'readwrite', 'deny']), filter]
  return random
    .pick([rule, rule, rule, ['topic', 'a/#'], ['user', random.pick(['ann', 'b *', '%u'])], ['#', 'x'], []])
    .join(space())
}

const summary = (rules) =>
  rules.map(({ bits, topics, conditions }) => [bits, topics[0].text, conditions.map(({ written }) => written)])

export function fuzzAclFile(random, note) {
  const valid = random.list(1, 8, () => line(random)).join('\n')
  const text = random.oneIn(5) ? valid : mutate(random, Buffer.from(valid)).toString()
  note(JSON.stringify(text))
  const lines = text.split('\n')
  let rules: ReturnType<typeof mosquittoRules>
  try {
    rules = mosquittoRules(text, 'acl')
  } catch (error) {
    if (!(error instanceof ConfigError) || text === valid) throw error
    assert.ok(error.problems.every(({ place }) => place.line >= 1 && place.line <= lines.length))
    assert.equal(error.message.match(/\p{Cc}/gu)?.length ?? 0, error.problems.length - 1, 'one printable line each')
    return 'refused'
  }
  assert.equal(
    rules.length,
    lines.filter((each) => /^[ \t]*(topic|pattern)[ \t]/.test(each)).length,
    'no rule is skipped',
  )
  for (const { topics, decision } of rules) {
    assert.equal(filterProblem(filterFor(topics[0], IDENTITY, !decision.allowed)), undefined)
  }
  assert.deepEqual(summary(mosquittoRules(`${lines.join('\r\n')}\r\n`, 'acl')), summary(rules), 'CRLF reads the same')
  return 'accepted'
}
