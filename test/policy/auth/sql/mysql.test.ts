import { testDatabase } from './suite.ts'

testDatabase('mysql')
