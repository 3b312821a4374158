import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { test } from 'node:test'
import { examples } from '../../cli/examples.ts'
import { examplesOf, fullName } from '../../cli/help.ts'
import { buildProgram } from '../../cli/program.ts'
import { userIdOf } from '../../crypto/ids.ts'
import { commandReference, referencePath } from '../../scripts/command-reference.ts'

const listedUnder = (command) =>
  command
    .createHelp()
    .visibleCommands(command)
    .filter((child) => child.name() !== 'help')
const withAllBelow = (command) => [command, ...listedUnder(command).flatMap(withAllBelow)]

test('the help lists the commands in groups, with an example under each', async () => {
  const program = await buildProgram()
  const help = program.helpInformation()
  assert.match(help, /\nFiles:\n {2}put .*\nRunning a network:\n {2}authority /s)
  assert.doesNotMatch(help, /^Commands:/m)
  for (const command of listedUnder(program)) assert.match(help, new RegExp(`\\$ .*${fullName(command)}\\b`))
})

test('every command has an example in its help, and every example has a command', async () => {
  const commands = withAllBelow(await buildProgram())
  for (const command of commands) {
    const wanted = new RegExp(`\nExamples:\n.*${fullName(command)}\\b`, 's')
    assert.match(command.helpInformation(), wanted, `add an example of \`${fullName(command)}\` to cli/examples.ts`)
  }
  assert.deepEqual([...new Set(Object.keys(examples)).difference(new Set(commands.map(fullName)))], [])
})

test('every example is accepted by its command', async () => {
  const lines = withAllBelow(await buildProgram()).flatMap((command) => examplesOf(command).map(([line]) => line))
  for (const line of lines.filter((line) => !line.endsWith('--help'))) {
    const [, typed] = /strew ([^>|)]*)/.exec(line.replace('USER', userIdOf(new Uint8Array(32))))
    const words = typed.trim().split(' ')
    const program = await buildProgram((name) => name === words[0])
    let ran = false
    for (const command of withAllBelow(program)) {
      if (command.commands.length === 0 || command.name() === 'gateway') command.action(() => (ran = true))
    }
    await assert.doesNotReject(program.parseAsync(words, { from: 'user' }), line)
    assert.ok(ran, line)
  }
})

test('the reference page says what the help says, in short lines', async () => {
  const page = await commandReference()
  assert.ok(
    readFileSync(referencePath, 'utf8') === page,
    'docs/reference/commands.md is out of date: run `npm run docs`',
  )
  assert.doesNotMatch(page, /^.{201}/m)
})
