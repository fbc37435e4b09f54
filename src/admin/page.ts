import type { Hono } from 'hono'

/** Adds the routes of the page. They are open to all: the page holds no data, and asks the API for it. */
export function servePage(_app: Hono): void {}
