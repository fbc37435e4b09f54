import type { Command } from 'commander'
import { printable } from '../src/runtime/text/printable.ts'

export function register(program: Command): void {
  program
    .command('learn')
    .description('print the least acl section that allows the recorded traffic')
    .argument('<recording>', 'what tap --record wrote, or a directory of recordings; - is stdin')
    .action(printLearned)
}

async function printLearned(file: string): Promise<void> {
  const { keepHeapTight } = await import('../src/runtime/memory/tight-heap.ts')
  keepHeapTight()
  const { openRecording } = await import('../src/tools/recording/reader.ts')
  const { learn } = await import('../src/tools/learn/index.ts')
  const { section, remarks } = await learn(await openRecording(file))
  for (const remark of remarks) process.stderr.write(`note: ${printable(remark)}\n`)
  process.stdout.write(section)
}
