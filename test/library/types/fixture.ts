// Compiled, never run. Each @ts-expect-error fails the compilation unless its line is an error.
import { createProxy, defineHook, deny, type Hook, type Params, routes, topic } from 'mproxy'
import { createTestProxy } from 'mproxy/testing'
import * as v from 'valibot'
import { z } from 'zod'

type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false
declare function typeOf<Actual>(value: Actual): {
  is<Expected>(...proof: Same<Actual, Expected> extends true ? [] : [never]): void
}

// @ts-expect-error the check itself can fail
typeOf('a' as string).is<number>()

const status = topic('devices/:id/status', z.object({ online: z.boolean() }))
const files = topic('+site/files/#path', 'text')
const bare = topic('a/+/:name/+/#')
const fixed = topic('a/b', v.object({ n: v.number() }))
const dated = topic('t/:id', z.object({ at: z.string().transform((text) => new Date(text)) }))
const coded = topic('c', { decode: async (bytes: Buffer) => bytes.length, encode: (n: number) => Buffer.alloc(n) })

typeOf(status.match('')).is<{ id: string } | undefined>()
typeOf(files.match('')).is<{ site: string; path: string[] } | undefined>()
typeOf({} as Params<'a/+/:name/+/#'>).is<{ 0: string; name: string; 1: string; 2: string[] }>()
typeOf(status.build({ id: 'a' })).is<'devices/a/status'>()
typeOf(status.build({ id: 'a' as string })).is<`devices/${string}/status`>()
typeOf(files.build({ site: 's', path: ['x', 'y'] })).is<'s/files/x/y'>()
typeOf(files.build({ site: 's', path: [] })).is<'s/files'>()
typeOf(files.build({ site: 's', path: [] as string[] })).is<`s/files${string}`>()
typeOf(bare.build({ 0: 'x', name: 'n', 1: 'y', 2: ['z'] })).is<'a/x/n/y/z'>()
typeOf(fixed.build()).is<'a/b'>()
typeOf(topic('a' as string).build()).is<string>()
typeOf(await coded.decode(Buffer.alloc(0))).is<number>()
typeOf(await fixed.decode(Buffer.alloc(0))).is<{ n: number }>()
// @ts-expect-error a missing param
status.build()
// @ts-expect-error a wrong param
status.build({ name: 'a' })
// @ts-expect-error a param where there is none
fixed.build({ id: 'a' })
// @ts-expect-error # takes a list
files.build({ site: 's', path: 'x/y' })
// @ts-expect-error no such payload
topic('a', 'yaml')

const own = routes()
  .authPublish(status, ({ client, params, data }) => params.id === client.id && data.online)
  .authDeliver(dated, async (routed) => {
    typeOf(routed.data).is<{ at: Date }>()
    routed.data = { at: '2030-01-01' }
    // @ts-expect-error what is set is the schema's input
    routed.data = { at: new Date() }
    return deny()
  })
  .onPublish('plain/:id', ({ params, data }) => {
    typeOf(params.id).is<string>()
    typeOf(data).is<Buffer>()
    // @ts-expect-error a wrong param
    params.other
  })
  .onDeliver(files, ({ data }) => typeOf(data).is<string | undefined>(), { clears: true })
  .onPublish(topic('j', 'json'), ({ data }) => typeOf(data).is<unknown>())
  .onPublish(status, (routed) => {
    // @ts-expect-error it has passed already
    routed.data = { online: false }
  })
  .fallback('authPublish', () => false)
  .remove(status)
// @ts-expect-error no verdict
own.authPublish(status, () => 'yes')
// @ts-expect-error no verdict
own.fallback('authDeliver', () => 1)

const inner = routes<{ site: string }>().onPublish(status, ({ params }) => [params.site.length, params.id.length])
own.mount('sites/:site', inner).mount('plain', routes()).remove(inner)
// @ts-expect-error the prefix lacks `site`
own.mount('sites/:place', inner)

export const hooks: Hook[] = [own, defineHook(own)]
export default defineHook((_options, { proxy }) => routes().onPublish(status, () => proxy.publish('a', 'b')))

const proxy = await createProxy({ hooks: [own, () => own] })
await proxy.publish(status, { params: { id: 'a' }, data: { online: true }, retain: true })
await proxy.publish(fixed, { data: { n: 1 } })
await proxy.publish(dated, { params: { id: 'a' }, data: { at: '2030-01-01' } })
await proxy.publish(topic('bytes'), { data: 'text will do' })
await proxy.publish('any/topic', Buffer.alloc(1), { qos: 2, tenant: null })
// @ts-expect-error a wrong payload
await proxy.publish(status, { params: { id: 'a' }, data: { online: 'yes' } })
// @ts-expect-error a wrong payload, for Valibot
await proxy.publish(fixed, { data: { n: '1' } })
// @ts-expect-error the schema's output
await proxy.publish(dated, { params: { id: 'a' }, data: { at: new Date() } })
// @ts-expect-error no params
await proxy.publish(status, { data: { online: true } })
// @ts-expect-error a param too many
await proxy.publish(status, { params: { id: 'a', other: 'b' }, data: { online: true } })
// @ts-expect-error a name takes bytes
await proxy.publish('a', { online: true })
for await (const { params, data } of proxy.stream(dated)) {
  typeOf(params).is<{ id: string }>()
  typeOf(data).is<{ at: Date }>()
}
for await (const { data } of proxy.stream(fixed, { clears: true })) typeOf(data).is<{ n: number } | undefined>()

const kit = await createTestProxy({ hooks: [own], tenants: {} })
typeOf((await (await kit.connect({ id: 'a' })).publish('a', { json: true })).allowed).is<boolean>()
// @ts-expect-error the kit has no listeners
await createTestProxy({ listeners: [] })
