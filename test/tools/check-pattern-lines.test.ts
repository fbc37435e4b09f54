import { expect, test } from 'vitest'
import { checkConfig } from '../../src/tools/check/index.ts'
import { configFile } from '../policy/acl/support.ts'

test.each([
  ['user admin\npattern readwrite #', [2]],
  ['user admin\ntopic a\n\npattern readwrite #', [4]],
  ['user admin\ntopic a\npattern read %u/#', [3]],
  ['user admin\ntopic a\n\npattern read %u/#', []],
  ['pattern read news/#\nuser admin\ntopic a', []],
])('in %j, the pattern lines %j read as one user’s', async (text, lines) => {
  const file = configFile({ broker: { url: 'embedded' }, acl: { file: 'a.acl' } }, { 'a.acl': text })
  const { warnings } = await checkConfig({ file, env: {} })
  expect(warnings.filter(({ code }) => code === 'pattern-under-user').map(({ place }) => place.line)).toEqual(lines)
})
