import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { join } from 'node:path'
import { test } from 'node:test'

const strew = join(import.meta.dirname, '../../bin/strew.js')
const tellFlags = 'data:text/javascript,process.on("exit", () => console.log(process.execArgv.at(-1)))'

function isBounded(command) {
  const args = ['--import', tellFlags, strew, ...command.split(' '), '--help']
  return execFileSync(process.execPath, args, { encoding: 'utf8' }).endsWith('--max-semi-space-size=8\n')
}

test('only the commands that run until they are stopped start again with a bound on their young generation', () => {
  const daemons = ['node run', 'authority serve', 'gateway']
  assert.deepEqual([...daemons, 'node status', 'authority init', 'gateway key ls', 'put'].filter(isBounded), daemons)
})
