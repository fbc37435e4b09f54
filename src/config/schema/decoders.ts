import { z } from 'zod'
import { filterProblem } from '../../topics/validity.ts'
import { filePath } from './values.ts'

export const topicFilter = z.string().refine((filter) => filterProblem(filter) === undefined, {
  error: ({ input }) => `the topic filter ${filterProblem(input as string)}`,
})

const decoderSchema = z
  .strictObject({
    topic: topicFilter.describe('The topic filter whose payloads it decodes. The first decoder that fits is used.'),
    format: z.enum(['sparkplug', 'protobuf', 'cbor', 'msgpack', 'json', 'text']).describe('What the payloads are.'),
    proto: filePath.optional().describe('For protobuf: the .proto file.'),
    message: z.string().min(1).optional().describe('For protobuf: the message type, such as meter.Reading.'),
    compression: z
      .literal('gzip')
      .optional()
      .describe('Says that every payload is compressed. Without it, those that start like gzip are unpacked.'),
  })
  .refine(({ format, proto, message }) => format !== 'protobuf' || (proto !== undefined && message !== undefined), {
    error: 'the format protobuf needs "proto" and "message"',
  })
  .refine(({ format, proto, message }) => format === 'protobuf' || (proto === undefined && message === undefined), {
    error: '"proto" and "message" are only for the format protobuf',
  })

export const decodersSchema = z.array(decoderSchema)

export type DecoderConfig = z.output<typeof decoderSchema>
