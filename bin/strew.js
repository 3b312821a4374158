#!/usr/bin/env node
import { enableCompileCache, runUnderNode24 } from './runtime.js'

if (!runUnderNode24()) {
  enableCompileCache()
  await import('../dist/cli/main.js')
}
