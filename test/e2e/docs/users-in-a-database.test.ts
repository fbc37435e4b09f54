import { readFileSync } from 'node:fs'
import { join, relative } from 'node:path'
import { expect, onTestFinished } from 'vitest'
import { DATABASE_PASSWORD, programsOf, startDatabase } from '../../support/databases.ts'
import { followGuide } from '../../support/guide.ts'
import { findProgram, folderWith, freePort, needs, ROOT } from '../../support/programs.ts'

const test = needs('mosquitto', 'mosquitto_pub', 'mosquitto_sub', 'psql', ...programsOf('postgres'))

test('the commands of the guide to users in a database print what it says', async () => {
  const db = await startDatabase('postgres', { port: await freePort(), findProgram })
  onTestFinished(db.remove)
  const page = readFileSync(join(ROOT, 'docs/guides/users-in-a-database.md'), 'utf8')
    .replace('postgres://postgres@localhost/iot', `postgres://admin@:${db.port}/iot?host=${db.folder}`)
    .replace('DB_PASSWORD=secret', `DB_PASSWORD=${DATABASE_PASSWORD}`)
    .replaceAll('@localhost/iot', `@127.0.0.1:${db.port}/iot`)
  expect(await followGuide(relative(ROOT, join(folderWith({ page }), 'page')))).toBe(15)
}, 180_000)
