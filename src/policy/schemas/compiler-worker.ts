// The thread that compiles schemas. It asks for each file, since the config's loader has to read and watch them.
import { type MessagePort, parentPort } from 'node:worker_threads'
import { ConfigError, type Problem } from '../../config/problem.ts'
import { type CompiledSchema, compileSchema } from './schema-files.ts'

export type CompilerRequest = { compile: string } | { text: string } | { problems: readonly Problem[] }
export type CompilerReply = CompiledSchema | { read: string } | { problems: readonly Problem[] }

const port = parentPort as MessagePort
const reply = (message: CompilerReply) => port.postMessage(message)
let reading: { resolve(text: string): void; reject(error: Error): void } | undefined

const read = (file: string) =>
  new Promise<string>((resolve, reject) => {
    reading = { resolve, reject }
    reply({ read: file })
  })

port.on('message', (request: CompilerRequest) => {
  if ('text' in request) reading?.resolve(request.text)
  else if ('problems' in request) reading?.reject(new ConfigError(...request.problems))
  else {
    compileSchema(request.compile, read).then(reply, (error) => {
      const place = { file: request.compile }
      const message = `this schema cannot be used: ${error.message}`
      reply({ problems: error instanceof ConfigError ? error.problems : [{ place, message }] })
    })
  }
})
