import { execFileSync } from 'node:child_process'
import { expect, test } from 'vitest'
import { ROOT } from '../support/programs.ts'

/** Runs a module in a process of few descriptors, where `leave(n)` takes all but n of them and `release()` frees them. */
function runShort(body) {
  const script = `
    import { closeSync, openSync } from 'node:fs'
    import { onFirstUse } from './dist/src/runtime/first-use.js'
    import { startProxy } from './dist/src/proxy.js'
    const held = []
    const release = (count = held.length) => held.splice(0, count).forEach((each) => closeSync(each))
    function leave(count) {
      try { for (;;) held.push(openSync('/dev/null')) } catch { release(count) }
    }
    console.log(JSON.stringify(await (async () => { ${body} })()))
    process.exit()`
  const command = [process.execPath, '--input-type=module', '-e', script]
  return JSON.parse(execFileSync('sh', ['-c', 'ulimit -n 256 && exec "$@"', 'sh', ...command], { cwd: ROOT }))
}

test('each library is refused in a shortage, and loads with the fewest descriptors that it is tried with', () => {
  const own = ['admin/app', 'admin/explain', 'policy/auth/jwt', 'policy/auth/http', 'policy/schemas/schema-files']
  const names = [...own.map((name) => `./dist/src/${name}.js`), 'mqtt', 'ws', 'aedes']
  const results = runShort(`
    const results = []
    for (const name of ${JSON.stringify(names)}) {
      const load = onFirstUse(() => import(name))
      leave(0)
      let refusals = 0
      while (held.length > 0 && !(await load().catch(() => void refusals++))) release(1)
      results.push(refusals)
    }
    return results`)
  expect(results).toEqual(names.map(() => 64))
})

test('the admin API works again after its first request came in a shortage', () => {
  const statuses = runShort(`
    const { get } = await import('node:http')
    const { once } = await import('node:events')
    const values = {
      listeners: [{ url: 'mqtt://127.0.0.1:0' }],
      broker: { url: 'embedded' },
      admin: { url: 'http://127.0.0.1:0' },
      log: { level: 'silent' },
    }
    const proxy = await startProxy({ values, env: {} }, [])
    const ask = async () => (await once(get(proxy.admin.url + '/icon.svg'), 'response'))[0].resume().statusCode
    leave(3)
    const short = await ask()
    release()
    return [short, await ask()]`)
  expect(statuses).toEqual([503, 200])
})
