import { spawnSync } from 'node:child_process'
import { node24 } from '../bin/runtime.js'

const files = process.argv.length > 2 ? process.argv.slice(2) : ['test/**/*.test.ts']
const flags = ['--test', '--test-reporter=spec', '--test-concurrency=2', '--test-timeout=240000']
process.exit(spawnSync(node24(), [...flags, ...files], { stdio: 'inherit' }).status ?? 1)
