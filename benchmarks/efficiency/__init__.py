"""How many effective draws does a gradient buy?"""
